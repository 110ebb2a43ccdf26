"""What several benchmarks share: figures, meters, and synthetic videos and models."""

"""Drills on vLLM, with tiny checkpoints."""

"""Benchmarks of the real models' cost and recall."""

"""Benchmarks of how costs grow with a gallery's size and a video's length."""

"""Benchmarks of decoding and of finding shots."""

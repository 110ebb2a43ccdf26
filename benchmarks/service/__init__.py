"""Benchmarks of the service on Ray, with simulated models."""

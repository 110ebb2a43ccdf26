"""Locust scenarios and simulated models, with the benchmarks and drills that use them."""

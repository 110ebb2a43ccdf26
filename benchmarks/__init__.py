"""`python -m loadtests.benchmarks` runs these. They need a checkout, since they use `tests.support`."""

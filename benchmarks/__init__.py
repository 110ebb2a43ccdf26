"""The benchmarks that `make bench` runs. They need a checkout, since they use `tests.support`."""

"""The released paths of the benchmarks, which are in the top-level folder of that name."""

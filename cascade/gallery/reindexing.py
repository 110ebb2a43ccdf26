"""A released path. Re-indexing itself is in `cascade.jobs`."""

from collections.abc import Callable

OnProgress = Callable[[int, int], None]
"""Is told how many videos of how many are done."""

"""A released path. Re-indexing itself is in `cascade.jobs`."""

from collections.abc import Callable

OnProgress = Callable[[int, int], None]
"""A callback that is given the number of videos that are done, and the total."""

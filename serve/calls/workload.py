"""How much a model replica has to do, and has done."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple


class Reply(NamedTuple):
    answer: Any
    load: int
    """The items of all callers that were in the replica as it answered, this call's among them."""
    model: str
    """A digest of everything about the model that shapes its answers."""


class Workload:
    """Counts a replica's items and busy time. An item is a pair for the reranker, and otherwise a call."""

    def __init__(self) -> None:
        self.items = 0
        self._done, self._busy, self._counted_until = 0, 0.0, time.monotonic()

    @contextmanager
    def holding(self, items: int) -> Iterator[None]:
        self._change(items)
        try:
            yield
            self._done += items
        finally:
            self._change(-items)

    def take_totals(self) -> tuple[float, int]:
        """The seconds with any work and the items finished, since this was last asked."""
        self._change(0)
        totals, self._busy, self._done = (self._busy, self._done), 0.0, 0
        return totals

    def _change(self, items: int) -> None:
        now = time.monotonic()
        self._busy += now - self._counted_until if self.items else 0
        self.items, self._counted_until = self.items + items, now

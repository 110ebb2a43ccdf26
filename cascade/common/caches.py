"""A cache that is bounded in bytes, and loads each missing value once."""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any, Generic, TypeVar

from cachetools import LRUCache

from cascade.common import timing
from cascade.common.tasks import failed

T = TypeVar("T")


class LoadingCache(Generic[T]):
    """A key must never name two different values. Failures are not kept."""

    def __init__(self, size: int, size_of: Callable[[T], int]) -> None:
        self.hits = self.misses = 0
        self._ready: LRUCache[str, T] = LRUCache(size, getsizeof=size_of)
        self._loading: dict[str, asyncio.Task[T]] = {}

    async def get(self, key: str, load: Callable[[], Coroutine[Any, Any, T]]) -> T:
        if key in self._ready:
            self.hits += 1
            return self._ready[key]
        if key in self._loading:
            with timing.span("shared load", "waiting"):
                return await asyncio.shield(self._loading[key])
        self.misses += 1
        self._loading[key] = asyncio.create_task(load())
        self._loading[key].add_done_callback(lambda task: self._on_done(key, task))
        # The shield keeps the load running for other callers if this one is cancelled.
        return await asyncio.shield(self._loading[key])

    def _on_done(self, key: str, task: asyncio.Task[T]) -> None:
        del self._loading[key]
        if not failed(task):
            keep(self._ready, key, task.result())


def keep(cache: LRUCache[Any, T], key: object, value: T) -> None:
    """Stores the value, unless it is larger than the whole cache."""
    if cache.getsizeof(value) <= cache.maxsize:
        cache[key] = value

"""Keeps what was learned from a sample of a gallery, since any query takes Milvus Lite a walk over its rows."""

from collections.abc import Awaitable, Callable
from typing import Generic, TypeVar

from cachetools import TTLCache

from cascade.milvus.collection import Collection

T = TypeVar("T")


class SampleCache(Generic[T]):
    def __init__(self, learn: Callable[[Collection], Awaitable[tuple[T, bool]]], seconds: float) -> None:
        """`learn` also says whether it saw the whole gallery. If it did not, its answer is kept for `seconds`."""
        self._learn = learn
        # A write from here outdates a small gallery's answer at once, and one from another process soon.
        self._small: TTLCache[tuple[str, int], T] = TTLCache(64, ttl=5)
        self._large: TTLCache[str, T] = TTLCache(64, ttl=seconds)

    async def of(self, collection: Collection) -> T:
        version = collection.name, collection.writes
        if known := self._large.get(collection.name) or self._small.get(version):
            return known
        found, whole = await self._learn(collection)
        if whole:
            self._small[version] = found
        else:
            self._large[collection.name] = found
        return found

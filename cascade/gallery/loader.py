"""Gives models the pixels behind a key, through a cache that is bounded in bytes."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

from cachetools import LRUCache

from cascade.errors import NotFoundError
from cascade.footage import Footage, Frames
from cascade.gallery.layout import features_key, pack_key
from cascade.gallery.store import Store, open_store
from cascade.settings import Settings
from cascade.video.packs import unpack

T = TypeVar("T", bound=Frames | bytes | None)
_ENTRY_BYTES = 512


class StoreLoader:
    """A clip's folder never changes, so nothing cached can go stale."""

    def __init__(self, store: Store, cache_bytes: int) -> None:
        self.hits = self.misses = 0
        self._store = store
        self._cache: LRUCache[str, Any] = LRUCache(cache_bytes, getsizeof=_size)
        self._loading: dict[str, asyncio.Task[Any]] = {}

    async def frames(self, footage: Footage) -> Frames:
        return await self._cached(footage.cache_key, lambda: self._frames(footage))

    async def features(self, footage: Footage) -> bytes | None:
        if footage.pack is not None:
            return None
        return await self._cached(features_key(footage.key), lambda: self._features(footage))

    async def _frames(self, footage: Footage) -> Frames:
        try:
            pack = footage.pack or await self._store.get(pack_key(footage.key, footage.view))
        except NotFoundError:
            raise NotFoundError(f"the frames of {footage.clip} are gone; it was removed or replaced") from None
        return await asyncio.to_thread(unpack, pack, footage.view.timestamps)

    async def _features(self, footage: Footage) -> bytes | None:
        stored = await self._store.read(features_key(footage.key))
        return stored.data if stored else None

    async def _cached(self, key: str, load: Callable[[], Awaitable[T]]) -> T:
        value: T
        if key in self._cache:
            self.hits += 1
            value = self._cache[key]
            return value
        if key not in self._loading:
            self.misses += 1
            self._loading[key] = asyncio.ensure_future(load())
            self._loading[key].add_done_callback(lambda task: self._keep(key, task))
        # Others may be waiting for the same load.
        value = await asyncio.shield(self._loading[key])
        return value

    def _keep(self, key: str, task: asyncio.Task[Any]) -> None:
        del self._loading[key]
        if not task.cancelled() and not task.exception() and _size(task.result()) <= self._cache.maxsize:
            self._cache[key] = task.result()


def frame_loader(settings: Settings) -> StoreLoader:
    return StoreLoader(open_store(settings), settings.store.cache_bytes)


def _size(value: Frames | bytes | None) -> int:
    return _ENTRY_BYTES + (value.images.nbytes if isinstance(value, Frames) else len(value or b""))

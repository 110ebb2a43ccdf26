"""Gives models the pixels behind a key, through a cache that is bounded in bytes."""

import asyncio
from typing import Any, cast

from cascade.common import timing
from cascade.common.caches import LoadingCache
from cascade.errors import NotFoundError
from cascade.footage import Footage, Frames
from cascade.format.layout import features_key, pack_key
from cascade.settings import Settings
from cascade.storage.opening import open_store
from cascade.storage.store import Store
from cascade.video.packs import unpack

_ENTRY_BYTES = 512


class StoreLoader:
    """Loads frames and features from the store. A clip's folder never changes, so the cache cannot go stale."""

    def __init__(self, store: Store, cache_bytes: int) -> None:
        self._store = store
        self.cache: LoadingCache[Any] = LoadingCache(cache_bytes, _size)

    async def frames(self, footage: Footage) -> Frames:
        return cast(Frames, await self.cache.get(footage.cache_key, lambda: self._frames(footage)))

    async def features(self, footage: Footage) -> bytes | None:
        if footage.pack is not None:
            return None
        return cast(bytes | None, await self.cache.get(features_key(footage.key), lambda: self._features(footage)))

    async def _frames(self, footage: Footage) -> Frames:
        try:
            pack = footage.pack or await self._pack(footage)
        except NotFoundError:
            raise NotFoundError(
                f"the frames of {footage.clip} are gone; unless it was just removed or replaced, "
                f"run {footage.repair_command}"
            ) from None
        with footage.naming_damage(), timing.span("unpack frames", "decoding"):
            return await asyncio.to_thread(unpack, pack, footage.view.timestamps)

    async def _pack(self, footage: Footage) -> bytes:
        with timing.span("read frames", "storage"):
            return await self._store.get(pack_key(footage.key, footage.view))

    async def _features(self, footage: Footage) -> bytes | None:
        with timing.span("read features", "storage"):
            stored = await self._store.read(features_key(footage.key))
        return stored.data if stored else None


def frame_loader(settings: Settings) -> StoreLoader:
    return StoreLoader(open_store(settings), settings.store.cache_bytes)


def _size(value: Frames | bytes | None) -> int:
    return _ENTRY_BYTES + (value.images.nbytes if isinstance(value, Frames) else len(value or b""))

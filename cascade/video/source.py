"""A query's source that is a file, not a gallery clip."""

import asyncio
import hashlib
from collections.abc import Hashable
from weakref import WeakValueDictionary

from cachetools import LRUCache

from cascade.common import timing
from cascade.common.caches import keep
from cascade.footage import Footage, FramePolicy, View
from cascade.roles import Prober
from cascade.video.decoder import Decoder
from cascade.video.scans import Scan


class RecentSources:
    """Lets sources with the same content share their decoding. All must have one frame policy and one prober."""

    def __init__(self, cache_bytes: int) -> None:
        self.packs: LRUCache[Hashable, bytes] = LRUCache(cache_bytes, getsizeof=len)
        self._locks: WeakValueDictionary[Hashable, asyncio.Lock] = WeakValueDictionary()

    def lock(self, work: Hashable) -> asyncio.Lock:
        """Returns the lock for one piece of decoding. If its holder is cancelled, the next decodes its own file."""
        return self._locks.setdefault(work, asyncio.Lock())


class FileSource:
    """Decodes nothing until a view is asked for, and probes only for a novelty view."""

    def __init__(
        self,
        decoder: Decoder,
        scan: Scan,
        start: float,
        end: float,
        frames: FramePolicy,
        prober: Prober,
        *,
        content: str = "",
        recent: RecentSources | None = None,
        gallery: str = "",
    ) -> None:
        """`content` is the file's hash, which is its key in `recent`.

        Galleries share no cached source, since a fast answer would reveal what another gallery was searched with.
        """
        self._decoder, self._frames, self._prober = decoder, frames, prober
        self._clip, self._name = (scan, start, end), (gallery, content, start, end)
        self._salt = gallery.encode()
        self._recent = recent or RecentSources(0)
        self._packs: dict[str, bytes] = {}

    async def footage(self, view: View) -> Footage:
        # Even frames have their own lock, so the embedder never waits for probes.
        async with timing.holding(self._recent.lock((self._name, view.selection)), "shared decoding"):
            if view.pack not in self._packs:
                self._packs[view.pack] = self._recent.packs.get((self._name, view.pack)) or await self._decode(view)
        pack = self._packs[view.pack]
        return Footage("", hashlib.sha256(self._salt + pack).hexdigest(), view, pack)

    async def _decode(self, view: View) -> bytes:
        alike = [other for other in self._frames.views if other.selection == view.selection]
        sample = await self._decoder.sample(*self._clip, [view, *alike], self._frames.probe, self._prober)
        for name, pack in sample.packs.items():
            keep(self._recent.packs, (self._name, name), self._packs.setdefault(name, pack))
        return self._packs[view.pack]

"""Clips that are ready for a model. A popular candidate is read and prepared once, whatever the query."""

import asyncio
from typing import TYPE_CHECKING

from cachetools import LRUCache

from cascade.footage import Footage, FrameLoader

if TYPE_CHECKING:
    from cascade.models.qwen.inputs import Inputs, Visual


class PreparedClips:
    """Belongs to one model, so a footage's own key covers all else that shapes an entry."""

    def __init__(self, loader: FrameLoader, inputs: "Inputs", cache_bytes: int) -> None:
        self._loader, self._inputs = loader, inputs
        self._ready: LRUCache[str, Visual] = LRUCache(cache_bytes, getsizeof=lambda clip: clip.patches.nbytes)
        self._underway: dict[str, asyncio.Task[Visual]] = {}
        self.hits = self.misses = 0

    async def prepare(self, footage: Footage) -> "Visual":
        return await asyncio.to_thread(self._inputs.video, footage.cache_key, await self._loader.frames(footage))

    async def get(self, footage: Footage) -> "Visual":
        key = footage.cache_key
        if (clip := self._ready.get(key)) is not None:
            self.hits += 1
            return clip
        self.misses += 1
        if key not in self._underway:
            self._underway[key] = asyncio.create_task(self.prepare(footage))
            self._underway[key].add_done_callback(lambda task: self._keep(key, task))
        # Other queries may be waiting for the same clip.
        return await asyncio.shield(self._underway[key])

    def _keep(self, key: str, task: "asyncio.Task[Visual]") -> None:
        del self._underway[key]
        if not task.cancelled() and not task.exception() and task.result().patches.nbytes <= self._ready.maxsize:
            self._ready[key] = task.result()

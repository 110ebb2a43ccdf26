"""Clips that are ready for a model. A popular candidate is read and prepared once, whatever the query."""

import asyncio
from typing import TYPE_CHECKING

from cascade.common.caches import LoadingCache
from cascade.footage import Footage, FrameLoader

if TYPE_CHECKING:
    from cascade.models.qwen.inputs import Inputs, Visual


class PreparedClips:
    """The cache belongs to one model, so the footage's key alone identifies an entry."""

    def __init__(self, loader: FrameLoader, inputs: "Inputs", cache_bytes: int) -> None:
        self._loader, self._inputs = loader, inputs
        self.cache: LoadingCache[Visual] = LoadingCache(cache_bytes, lambda clip: clip.patches.nbytes)

    async def prepare(self, footage: Footage) -> "Visual":
        return await asyncio.to_thread(self._inputs.video, footage.cache_key, await self._loader.frames(footage))

    async def get(self, footage: Footage) -> "Visual":
        return await self.cache.get(footage.cache_key, lambda: self.prepare(footage))

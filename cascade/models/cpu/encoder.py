"""Turns footage into features and text into requests. The embedder and the reranker share one."""

import numpy as np

from cascade.common.caches import LoadingCache
from cascade.common.tasks import each
from cascade.footage import Footage, FrameLoader
from cascade.models.cpu.features import Features
from cascade.models.cpu.key_frames import key_frames
from cascade.models.cpu.towers import QuantisedTowers
from cascade.models.siglip.requests import RequestReader
from cascade.models.threads import ModelThreads

THREADS = ModelThreads("onnx")

_KEPT_BYTES = 16 << 20
# A picture has no length, and its frame must still have a weight.
_LEAST_SECONDS = 0.001


class Encoder:
    def __init__(self, towers: QuantisedTowers, loader: FrameLoader) -> None:
        self.towers, self._loader = towers, loader
        self.requests = RequestReader(towers.encode_text, THREADS)
        # An uploaded source is asked for by the embedder, and again by every page of the reranker.
        self._recent: LoadingCache[Features] = LoadingCache(_KEPT_BYTES, lambda clip: 2 * clip.frames.nbytes)

    async def encode(self, footage: Footage, *, indexing: bool) -> Features:
        frames = await self._loader.frames(footage)
        ((chosen, shares),) = await THREADS.map(key_frames, [frames.images], indexing=indexing)
        vectors = await THREADS.map(self.towers.encode_image, frames.images[chosen], indexing=indexing)
        seconds = shares * max(frames.duration, _LEAST_SECONDS)
        return Features.of_frames(np.stack(vectors), seconds.astype(np.float32))

    async def recall(self, footage: Footage) -> Features:
        """The stored features of a gallery's clip or video. Any other footage goes through the image tower."""
        stored = await each(self._loader.features, footage.parts or [footage])
        with footage.naming_damage():
            clips = [data for data in stored if data is not None]
        if len(clips) < len(stored):
            return await self._recent.get(footage.cache_key, lambda: self.encode(footage, indexing=False))
        if len(clips) == 1:
            return Features.from_bytes(clips[0])
        return await THREADS.run(lambda: Features.joined(list(map(Features.from_bytes, clips))))

"""The profile's one role. A query is the mean of the source's vector and the edit's: Ventura et al.'s baseline."""

import numpy as np
from pydantic import JsonValue

from cascade.common.vectors import unit
from cascade.errors import StorageError
from cascade.footage import Footage, FrameLoader, Images
from cascade.models.siglip.towers import Towers
from cascade.models.threads import map_in_threads
from cascade.roles import Embedding, Space, Vector


class DualEmbedder:
    def __init__(self, towers: Towers, fingerprint: dict[str, JsonValue], loader: FrameLoader) -> None:
        self.towers, self._fingerprint, self._loader = towers, fingerprint, loader

    async def space(self) -> Space:
        return Space(self.towers.dimension, self._fingerprint)

    async def embed_clip(self, clip: Footage) -> Embedding:
        vector = unit((await self.probe((await self._loader.frames(clip)).images)).mean(0))
        # Kept with the clip, so that a search from it needs no look at its frames.
        return Embedding(vector, vector.astype("<f4").tobytes())

    async def embed_query(self, source: Footage | None, text: str | None) -> Vector:
        parts = await map_in_threads(self.towers.read, [text] if text else [])
        if source:
            parts.append(await self._recall(source))
        return unit(np.mean(parts, axis=0))

    async def probe(self, images: Images) -> Vector:
        return np.stack(await map_in_threads(self.towers.see, images))

    async def check_health(self) -> None:
        """Waits for as long as all the model's threads are stuck."""
        await map_in_threads(str, [None])

    async def close(self) -> None:
        pass

    async def _recall(self, footage: Footage) -> Vector:
        stored = await self._loader.features(footage)
        if not stored:
            return (await self.embed_clip(footage)).vector
        if len(stored) != 4 * self.towers.dimension:
            raise StorageError("a clip's stored features are damaged; index its video again with --replace")
        return np.frombuffer(stored, "<f4")

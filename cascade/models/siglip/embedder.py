"""The siglip embedder. A query is what the edit wants, less what it takes away, plus a little of the source."""

import numpy as np
from pydantic import JsonValue

from cascade.common.vectors import unit
from cascade.errors import DamageError
from cascade.footage import Footage, FrameLoader, Images
from cascade.models.siglip.checkpoint import MEASURED_WEIGHTS
from cascade.models.siglip.requests import RequestReader
from cascade.models.siglip.towers import Towers
from cascade.models.threads import TORCH_THREADS
from cascade.roles import Embedding, Space, Vector

# Two clips' cosine is about 0.6 and a text's with its clip about 0.1, so at equal weights the source drowns the edit.
_SOURCE = 0.25
_UNWANTED, _UNWANTED_WITHOUT_SOURCE = 0.2, 0.4
# A clip that shows the words reaches this cosine with them. That holds for the measured weights only.
_LEAST_MATCH = 0.095


class DualEmbedder:
    def __init__(self, towers: Towers, fingerprint: dict[str, JsonValue], loader: FrameLoader) -> None:
        self.towers, self._fingerprint, self._loader = towers, fingerprint, loader
        self._requests = RequestReader(towers.encode_text, TORCH_THREADS)

    async def space(self) -> Space:
        return Space(self.towers.dimension, self._fingerprint)

    async def embed_clip(self, clip: Footage) -> Embedding:
        vector = await self._embed_frames(clip, indexing=True)
        # The vector is also stored as features, so that a search from this clip need not encode its frames.
        return Embedding(vector, vector.astype("<f4").tobytes())

    async def embed_query(self, source: Footage | None, text: str | None) -> Vector:
        query = _SOURCE * await self._recall(source) if source else np.zeros(self.towers.dimension)
        if text:
            wanted, unwanted = await self._requests.read(text, has_source=source is not None)
            if wanted is not None:
                query = query + wanted
            if unwanted is not None:
                query = query - (_UNWANTED if source else _UNWANTED_WITHOUT_SOURCE) * unwanted
        return unit(query)

    async def is_weak_match(self, text: str, source: Footage | None, clip: Footage) -> bool:
        wanted = (await self._requests.read(text, has_source=source is not None)).wanted
        if wanted is None or self._fingerprint["weights"] != MEASURED_WEIGHTS:
            return False
        return float(wanted @ await self._recall(clip)) < _LEAST_MATCH

    async def probe(self, images: Images) -> Vector:
        return np.stack(await TORCH_THREADS.map(self.towers.encode_image, images, indexing=True))

    async def check_health(self) -> None:
        await TORCH_THREADS.check_health()

    async def close(self) -> None:
        pass

    async def _embed_frames(self, clip: Footage, *, indexing: bool) -> Vector:
        images = (await self._loader.frames(clip)).images
        return unit(np.mean(await TORCH_THREADS.map(self.towers.encode_image, images, indexing=indexing), axis=0))

    async def _recall(self, footage: Footage) -> Vector:
        stored = await self._loader.features(footage)
        if stored is None:
            return await self._embed_frames(footage, indexing=False)
        with footage.naming_damage():
            if len(stored) != 4 * self.towers.dimension or not np.isfinite(np.frombuffer(stored, "<f4")).all():
                raise DamageError("its stored features are damaged")
        return np.frombuffer(stored, "<f4")

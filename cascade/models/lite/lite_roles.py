"""The lite profile's embedder and reranker. The networks are loaded once per process, and shared."""

import asyncio
from collections.abc import Sequence

from cascade.common.vectors import unit
from cascade.footage import Footage, FrameLoader, Images
from cascade.models.lite import scoring
from cascade.models.lite.image_model import squares
from cascade.models.lite.looks import look_at, recall
from cascade.models.lite.text_model import on_model_thread
from cascade.models.lite.vocabulary import FINGERPRINT
from cascade.roles import Embedding, Space, Vector


class _Role:
    def __init__(self, loader: FrameLoader) -> None:
        self._loader = loader

    async def check_health(self) -> None:
        """Waits for as long as the model thread is stuck."""
        await on_model_thread(lambda: None)

    async def close(self) -> None:
        pass


class LiteEmbedder(_Role):
    async def space(self) -> Space:
        return Space(scoring.DIMENSION, {**FINGERPRINT})

    async def embed_clip(self, clip: Footage) -> Embedding:
        look = await look_at(self._loader, clip)
        return Embedding(await on_model_thread(scoring.clip_vector, look), look.to_bytes())

    async def embed_query(self, source: Footage | None, text: str | None) -> Vector:
        look = await recall(self._loader, source) if source else None
        return await on_model_thread(scoring.query_vector, look, text)

    async def probe(self, images: Images) -> Vector:
        return await asyncio.to_thread(_tiny_pictures, images)


class LiteReranker(_Role):
    async def score(self, text: str, source: Footage | None, candidates: Sequence[Footage]) -> Sequence[float]:
        look = await recall(self._loader, source) if source else None
        looks = await asyncio.gather(*(recall(self._loader, candidate) for candidate in candidates))
        return await on_model_thread(scoring.relevance, look, text, looks) if looks else []


def _tiny_pictures(images: Images) -> Vector:
    # No 8-bit value is 127.5, so even a flat picture has a direction.
    return unit(squares(images, 16).reshape(len(images), -1) - 127.5)

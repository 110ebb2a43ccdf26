"""The cpu profile's embedder and reranker."""

from collections.abc import Sequence

import numpy as np
from pydantic import JsonValue

from cascade.common.tasks import each
from cascade.footage import Footage, Images
from cascade.models.cpu import scoring
from cascade.models.cpu.encoder import THREADS, Encoder
from cascade.models.cpu.features import Features
from cascade.roles import Embedding, Neighbour, Space, Vector


class _Role:
    def __init__(self, encoder: Encoder) -> None:
        self.encoder = encoder

    async def check_health(self) -> None:
        await THREADS.check_health()

    async def close(self) -> None:
        pass


class CpuEmbedder(_Role):
    def __init__(self, encoder: Encoder, fingerprint: dict[str, JsonValue]) -> None:
        super().__init__(encoder)
        self._fingerprint = fingerprint

    async def space(self) -> Space:
        return Space(scoring.DIMENSION, self._fingerprint)

    async def embed_clip(self, clip: Footage) -> Embedding:
        return _embedding(await self.encoder.encode(clip, indexing=True))

    async def add_context(self, clip: Embedding, neighbours: Sequence[Neighbour]) -> Embedding:
        return _embedding(scoring.in_context(Features.from_bytes(clip.features or b""), neighbours))

    async def embed_query(self, source: Footage | None, text: str | None) -> Vector:
        request = await self.encoder.requests.read(text, has_source=source is not None) if text else None
        return await THREADS.run(scoring.query_vector, await self.encoder.recall(source) if source else None, request)

    async def is_weak_match(self, text: str, source: Footage | None, clip: Footage) -> bool:
        request = await self.encoder.requests.read(text, has_source=source is not None)
        start = await self.encoder.recall(source) if source else None
        return await THREADS.run(scoring.is_weak_match, start, request, await self.encoder.recall(clip))

    async def probe(self, images: Images) -> Vector:
        return np.stack(await THREADS.map(self.encoder.towers.encode_image, images, indexing=True))


class CpuReranker(_Role):
    async def score(self, text: str, source: Footage | None, candidates: Sequence[Footage]) -> Sequence[float]:
        request = await self.encoder.requests.read(text, has_source=source is not None)
        start = await self.encoder.recall(source) if source else None
        clips = await each(self.encoder.recall, candidates)
        return await THREADS.run(scoring.relevance, start, request, clips) if clips else []


def _embedding(clip: Features) -> Embedding:
    return Embedding(scoring.clip_vector(clip), clip.to_bytes())

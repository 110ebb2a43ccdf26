"""Vectors from Qwen's embedder on vLLM. A server tells nothing of its weights, so it is known by its answers."""

import asyncio
import math
import time

import numpy as np

from cascade.common.tasks import together
from cascade.common.vectors import alike, unit
from cascade.errors import ModelError
from cascade.footage import Footage, Frames, Images
from cascade.models.chat import chats
from cascade.models.chat.chats import Chat
from cascade.models.servers.connection import Json
from cascade.models.servers.messages import Clip, for_vllm, messages, plain
from cascade.models.servers.served import Served
from cascade.roles import PROBES, SOURCE, Embedding, Space, Vector

_TRUSTED_SECONDS = 30
# This many numbers of each probe vector tell models apart, and are few enough for a gallery's recipe.
_KEPT_NUMBERS = 128


class ServedEmbedder(Served):
    role = "embedder"
    _space: Space | None = None
    _probed_at, _outages = -math.inf, 0

    async def space(self) -> Space:
        """Returns the vector space. It is probed again periodically and after an outage, as the model may change."""
        outages, fresh = self.connection.outages, time.monotonic() - self._probed_at < _TRUSTED_SECONDS
        if self._space and fresh and outages == self._outages:
            return self._space
        now = await self._measure()
        self._space = self._space or now
        if now.dimension != self._space.dimension or not alike(*(s.fingerprint[PROBES] for s in (now, self._space))):
            self._probed_at = -math.inf
            raise ModelError(
                f"{self.connection.name} now answers with another model; put the first one back, "
                "or restart covrage and run `covrage reindex`"
            )
        self._probed_at, self._outages = time.monotonic(), outages
        return self._space

    async def embed_clip(self, clip: Footage) -> Embedding:
        # A gallery clip is embedded once, so it would only crowd the cache.
        encoded = await self.encode(await self._loader.frames(clip))
        return Embedding(await self._checked(chats.for_gallery(self.prompts, encoded)))

    async def embed_query(self, source: Footage | None, text: str | None) -> Vector:
        clip = await self._clip(source) if source else None
        return await self._checked(chats.for_query(self.prompts, clip, text and plain(text)))

    async def probe(self, images: Images) -> Vector:
        asked = [chats.for_gallery(self.prompts, clip) for clip in await asyncio.to_thread(Clip.probes, images)]
        answer = await self.embed(asked[0], self._settings.retries.probe_seconds, messages=list(map(messages, asked)))
        return self._vectors(answer, len(asked))

    async def embed(self, chat: Chat[Clip], seconds: float | None = None, **fields: object) -> Json:
        # The special token is the one that is pooled.
        body = {**for_vllm(chat), "add_special_tokens": True, **fields}
        return await self.connection.post("embeddings", body, seconds)

    async def _checked(self, chat: Chat[Clip]) -> Vector:
        vector = await self._vector(chat)
        await self.space()
        return vector

    async def _vector(self, chat: Chat[Clip]) -> Vector:
        vector: Vector = self._vectors(await self.embed(chat), 1)[0]
        return vector

    def _vectors(self, answer: Json, count: int) -> Vector:
        with self.connection.reading("a vector for each input"):
            by_index = {item["index"]: item["embedding"] for item in answer["data"]}
            vectors = np.array([by_index[index] for index in range(count)], np.float32)
            if vectors.ndim != 2 or not np.isfinite(vectors).all() or not vectors.any(axis=1).all():
                raise ValueError
        return unit(vectors)

    async def _measure(self) -> Space:
        """Embeds fixed inputs to fingerprint the model. Galleries store the result, so the inputs must never change."""
        frame, y, x, colour = np.indices((3, 64, 96, 3))
        stripes = ((x * (2 + colour) + y * (5 - 2 * colour) + 40 * frame) % 256).astype(np.uint8)
        clip = await self.encode(Frames(stripes, (0.2, 1.4, 5.0), 6.0))
        inputs: list[list[str | Clip]] = [[clip], [*Clip.probes(255 - stripes[:1])], ["A dog runs through snow."]]
        vectors = await together(self._vector(Chat("", user)) for user in inputs)
        probes = [[round(float(number), 5) for number in vector[:_KEPT_NUMBERS]] for vector in vectors]
        fingerprint: Json = {PROBES: probes, "instruction": self.prompts.gallery, SOURCE: self.connection.server.model}
        return Space(len(vectors[0]), fingerprint)

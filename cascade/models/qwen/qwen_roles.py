"""The cascade's roles, on either back end."""

import asyncio
from collections.abc import Sequence
from typing import TYPE_CHECKING

from cascade.common.tasks import together
from cascade.common.vectors import unit
from cascade.footage import Footage, FrameLoader, Images
from cascade.models.qwen.loading import Runner
from cascade.models.qwen.prepared import PreparedClips
from cascade.models.retries import with_retries
from cascade.roles import Embedding, Space, Vector
from cascade.search.replies import read_scores
from cascade.settings import Settings

if TYPE_CHECKING:
    from cascade.models.qwen.inputs import Inputs, Prompt


class QwenModel:
    def __init__(self, settings: Settings, loader: FrameLoader, inputs: "Inputs", runner: Runner) -> None:
        self.inputs, self.runner = inputs, runner
        self.clips = PreparedClips(loader, inputs, settings.qwen.cache_bytes)
        self.caches = {"prepared": self.clips.cache}
        self._retries, self._generation = settings.retries, settings.qwen.generation

    async def check_health(self) -> None:
        await self.runner.check_health()

    async def close(self) -> None:
        await self.runner.close()

    async def _pool(self, prompt: "Prompt", seconds: float | None = None) -> Vector:
        return await with_retries(lambda: self.runner.pool(prompt), self._retries, seconds)


class QwenEmbedder(QwenModel):
    _space: Space | None = None

    async def space(self) -> Space:
        if self._space is None:
            dimension = len(await self.embed_query(None, "dimension"))
            self._space = Space(dimension, await asyncio.to_thread(self.inputs.fingerprint))
        return self._space

    async def embed_clip(self, clip: Footage) -> Embedding:
        # A gallery clip is embedded once, so it would only crowd the cache.
        return Embedding(unit(await self._pool(self.inputs.for_gallery(await self.clips.prepare(clip)))))

    async def embed_query(self, source: Footage | None, text: str | None) -> Vector:
        clip = await self.clips.get(source) if source else None
        return unit(await self._pool(await asyncio.to_thread(self.inputs.for_query, clip, text)))

    async def probe(self, images: Images) -> Vector:
        prompts = await asyncio.to_thread(lambda: list(map(self.inputs.for_gallery, self.inputs.pictures(images))))
        return unit(await together(self._pool(prompt, self._retries.probe_seconds) for prompt in prompts))


class QwenReranker(QwenModel):
    async def score(self, text: str, source: Footage | None, candidates: Sequence[Footage]) -> Sequence[float]:
        clips = await together(map(self.clips.get, [*candidates, source] if source else candidates))
        grounding = clips.pop() if source else None
        prompts = await asyncio.to_thread(lambda: [self.inputs.for_score(text, grounding, clip) for clip in clips])
        # The prompts are sent all at once, so that the engine batches them.
        outputs = await together(map(self._pool, prompts))
        return read_scores([float(score) for output in outputs for score in output.flat], len(candidates))


class QwenGenerator(QwenModel):
    async def describe(self, source: Footage, edit: str) -> str:
        clip = await self.clips.get(source)
        prompt = await asyncio.to_thread(self.inputs.for_description, clip, edit, source.view.timestamps)
        return await self._reply(prompt)

    async def verify(self, source: Footage, edit: str, candidate: Footage) -> str:
        before, after = await together(map(self.clips.get, (source, candidate)))
        timestamps = source.view.timestamps or candidate.view.timestamps
        return await self._reply(await asyncio.to_thread(self.inputs.for_verdict, before, edit, after, timestamps))

    async def _reply(self, prompt: "Prompt") -> str:
        tokens = await with_retries(lambda: self.runner.generate(prompt, self._generation), self._retries)
        return await asyncio.to_thread(self.inputs.answer, tokens)

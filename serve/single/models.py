"""Models in this process, whose calls are counted as a model's deployment counts them on Ray."""

from collections import defaultdict
from collections.abc import Awaitable, Sequence
from typing import TypeVar, cast

from cascade.common import timing
from cascade.footage import Footage, Images
from cascade.models.local import ModelSource
from cascade.models.transcriber import Heard, Transcriber, transcriber_of
from cascade.policy import Policy
from cascade.roles import ContextEmbedder, Embedder, Embedding, Models, Neighbour, Space, Vector
from cascade.video.speech.utterances import Sound
from serve.calls.workload import Workload
from serve.metrics import Metrics

T = TypeVar("T")


class ModelMeter:
    def __init__(self, metrics: Metrics) -> None:
        self._metrics, self._workloads = metrics, defaultdict[str, Workload](Workload)

    async def measure(self, role: str, method: str, call: Awaitable[T], items: int = 1) -> T:
        with self._metrics.call(role, method), self._workloads[role].holding(items), timing.span(role, "model"):
            return await call

    def report(self) -> None:
        for role, workload in self._workloads.items():
            self._metrics.worked(role, *workload.take_totals())


class MeteredModels:
    """Wraps a `ModelSource`, so that the calls to its models are counted and timed."""

    def __init__(self, models: ModelSource, meter: ModelMeter) -> None:
        self._models, self._meter = models, meter

    async def embedder(self) -> Embedder:
        return _MeteredRoles(Models(await self._models.embedder()), self._meter)

    async def transcriber(self) -> Transcriber:
        return _MeteredTranscriber(await transcriber_of(self._models), self._meter)

    async def for_policy(self, policy: Policy, has_source: bool) -> Models:
        models = await self._models.for_policy(policy, has_source)
        roles = _MeteredRoles(models, self._meter)
        return Models(
            roles, models.reranker and roles, models.describer and roles, models.verifier and roles, models.judge
        )


class _MeteredTranscriber:
    def __init__(self, transcriber: Transcriber, meter: ModelMeter) -> None:
        self._transcriber, self._measure = transcriber, meter.measure

    async def transcribe(self, sound: Sound) -> Heard:
        return await self._measure("transcriber", "transcribe", self._transcriber.transcribe(sound))


class _MeteredRoles:
    def __init__(self, models: Models, meter: ModelMeter) -> None:
        self._models, self._measure = models, meter.measure
        self._embedder = cast(ContextEmbedder, models.embedder)

    async def space(self) -> Space:
        return await self._embedder.space()

    async def probe(self, images: Images) -> Vector:
        return await self._measure("embedder", "probe", self._embedder.probe(images))

    async def embed_clip(self, clip: Footage) -> Embedding:
        return await self._measure("embedder", "embed_clip", self._embedder.embed_clip(clip))

    async def add_context(self, clip: Embedding, neighbours: Sequence[Neighbour]) -> Embedding:
        return await self._measure("embedder", "add_context", self._embedder.add_context(clip, neighbours))

    async def embed_query(self, source: Footage | None, text: str | None) -> Vector:
        return await self._measure("embedder", "embed_query", self._embedder.embed_query(source, text))

    async def score(self, text: str, source: Footage | None, candidates: Sequence[Footage]) -> Sequence[float]:
        assert self._models.reranker is not None
        scoring = self._models.reranker.score(text, source, candidates)
        return await self._measure("reranker", "score", scoring, len(candidates))

    async def describe(self, source: Footage, edit: str) -> str:
        assert self._models.describer is not None
        return await self._measure("generator", "describe", self._models.describer.describe(source, edit))

    async def verify(self, source: Footage, edit: str, candidate: Footage) -> str:
        assert self._models.verifier is not None
        return await self._measure("generator", "verify", self._models.verifier.verify(source, edit, candidate))

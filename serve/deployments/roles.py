"""The model roles, over the handles of their deployments."""

import asyncio
from collections.abc import Mapping, Sequence
from typing import Any, cast

from ray.serve.handle import DeploymentHandle
from tenacity import AsyncRetrying, retry_if_exception_type, stop_after_delay, wait_random_exponential

from cascade.errors import ModelError, OverloadedError
from cascade.footage import Footage, Images
from cascade.policy import Policy
from cascade.profiles import PROFILES
from cascade.roles import Embedding, Models, Space, Vector
from cascade.settings import Settings
from serve.deployments.remote import Remote


class _Role:
    def __init__(self, remote: Remote, insist_seconds: float) -> None:
        self.remote, self._insist_seconds = remote, insist_seconds

    async def _call(self, method: str, *args: Any, replica: str = "") -> Any:
        if not self._insist_seconds:
            return await self.remote.call_on(replica, method, *args)
        retrying = AsyncRetrying(
            retry=retry_if_exception_type(OverloadedError),
            wait=wait_random_exponential(0.1, max=5),
            stop=stop_after_delay(self._insist_seconds),
            reraise=True,
        )
        return await retrying(self.remote.call_on, replica, method, *args)


class RemoteEmbedder(_Role):
    _space: Space | None = None

    async def space(self) -> Space:
        # Another embedder means another deployment of the whole application, so this cannot go stale.
        self._space = self._space or await self._call("space")
        return self._space

    async def embed_query(self, source: Footage | None, text: str | None) -> Vector:
        return cast(Vector, await self._call("embed_query", source, text))

    async def embed_clip(self, clip: Footage) -> Embedding:
        return cast(Embedding, await self._call("behind_queries", "embed_clip", clip))

    async def probe(self, images: Images) -> Vector:
        route = ("behind_queries", "probe") if self._insist_seconds else ("probe",)
        return cast(Vector, await self._call(*route, images))


class RemoteReranker(_Role):
    async def score(self, text: str, source: Footage | None, candidates: Sequence[Footage]) -> Sequence[float]:
        """One call for each replica that gets a part of the page."""
        scores = [0.0] * len(candidates)

        async def score_part(replica: str, places: list[int]) -> None:
            part = await self._call("score", text, source, [candidates[place] for place in places], replica=replica)
            if len(part) != len(places):
                raise ModelError("the reranker did not give one score for each candidate")
            for place, score in zip(places, part, strict=True):
                scores[place] = score

        pool = self.remote.pool
        spread = pool.spread([candidate.key for candidate in candidates])
        parts = [pool.start(replica, len(places), score_part(replica, places)) for replica, places in spread.items()]
        try:
            await asyncio.gather(*parts)
        finally:
            for part in parts:
                part.cancel()
        return scores


class RemoteGenerator(_Role):
    async def describe(self, source: Footage, edit: str) -> str:
        return await self._generate(source, "describe", source, edit)

    async def verify(self, source: Footage, edit: str, candidate: Footage) -> str:
        return await self._generate(candidate, "verify", source, edit, candidate)

    async def _generate(self, about: Footage, method: str, *args: Any) -> str:
        (replica,) = self.remote.pool.spread([about.key])
        return cast(str, await self.remote.pool.start(replica, 1, self._call(method, *args, replica=replica)))


class RemoteModels:
    """A `ModelSource`. For a query, the generator is never waited for. Batch work waits for room and for replicas."""

    def __init__(self, settings: Settings, handles: Mapping[str, DeploymentHandle], *, batch: bool = False) -> None:
        self._profile = PROFILES[settings.profile]
        insist = settings.retries.call_seconds if batch else 0
        patience = max(settings.service.replacement_seconds, insist)
        self.remote_embedder = RemoteEmbedder(Remote(handles["embedder"], patience), insist)
        self.reranker = self.generator = None
        if "reranker" in handles:
            self.reranker = RemoteReranker(Remote(handles["reranker"], patience), insist)
        if "generator" in handles:
            self.generator = RemoteGenerator(Remote(handles["generator"], patience if batch else 0), insist)

    async def embedder(self) -> RemoteEmbedder:
        return self.remote_embedder

    async def for_policy(self, policy: Policy, has_source: bool) -> Models:
        describer = self.generator if self._profile.describes else None
        verifier = self.generator if self._profile.verifies else None
        return Models(self.remote_embedder, self.reranker, describer, verifier)

"""The protocol by which an engine gets its models, and the implementation that loads them in this process."""

import asyncio
from contextlib import nullcontext
from typing import Any, Protocol, cast

from cascade.common import timing
from cascade.common.tasks import failed
from cascade.footage import FrameLoader
from cascade.models import loader_of
from cascade.models.transcriber import Transcriber
from cascade.policy import Policy
from cascade.roles import Embedder, MatchJudge, Models
from cascade.settings import Settings, profile_of
from cascade.settings.profiles import Role


class ModelSource(Protocol):
    async def embedder(self) -> Embedder: ...

    async def for_policy(self, policy: Policy, has_source: bool) -> Models:
        """Returns the models that a query with this policy can reach."""


class LocalModels:
    """Loads each model on first need, so indexing or a `fast` search never pays for the large ones."""

    def __init__(self, settings: Settings, loader: FrameLoader) -> None:
        self._settings, self._loader = settings, loader
        self._loading: dict[str, asyncio.Task[Any]] = {}
        # Engines that share a GPU size their caches from its free memory, so they must start in turn.
        self._one_at_a_time = asyncio.Lock()

    async def embedder(self) -> Embedder:
        embedder: Embedder = await self._load("embedder")
        return embedder

    async def for_policy(self, policy: Policy, has_source: bool) -> Models:
        profile = profile_of(self._settings)
        roles = profile.roles
        embedder = await self.embedder()
        reranks = "reranker" in roles and policy.rerank != "off"
        describes = "generator" in roles and policy.describe != "off" and (reranks or policy.embed_description)
        verifies = "generator" in roles and policy.verify != "off" and reranks
        reranker = generator = None
        if reranks:
            reranker = await self._load("reranker")
        if has_source and (describes or verifies):
            generator = await self._load("generator")
        judge = cast(MatchJudge, embedder) if profile.embedder.judges_matches else None
        return Models(embedder, reranker, generator if describes else None, generator if verifies else None, judge)

    async def transcriber(self) -> Transcriber:
        transcriber: Transcriber = await self._load("transcriber")
        return transcriber

    async def close(self) -> None:
        loading, self._loading = list(self._loading.values()), {}
        for task in loading:
            task.cancel()
        for model in await asyncio.gather(*loading, return_exceptions=True):
            if not isinstance(model, BaseException):
                await model.close()

    async def _load(self, role: Role) -> Any:
        async def in_turn() -> Any:
            # The transcriber takes no GPU, and a search must not wait for its download.
            async with nullcontext() if role == "transcriber" else self._one_at_a_time:
                load = await asyncio.to_thread(loader_of, role, self._settings)
                return await load(self._settings, self._loader)

        task = self._loading.get(role)
        if task is None or failed(task):
            task = self._loading[role] = asyncio.create_task(in_turn())
        if task.done():
            return task.result()
        with timing.span(f"{role} loading", "waiting"):
            # One query's deadline must not end a load that others wait for.
            return await asyncio.shield(task)

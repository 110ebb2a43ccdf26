"""Where an engine gets its models, and the case where they live in this process."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any, Protocol, TypeVar

from cascade.common.tasks import failed
from cascade.footage import FrameLoader
from cascade.models import Family, Loaded, family
from cascade.policy import Policy
from cascade.roles import Embedder, Models
from cascade.settings import Settings
from cascade.settings.profiles import PROFILES

L = TypeVar("L", bound=Loaded)


class ModelSource(Protocol):
    async def embedder(self) -> Embedder: ...

    async def for_policy(self, policy: Policy, has_source: bool) -> Models:
        """The models that such a query can reach."""


class LocalModels:
    """Loads each model on first need, so indexing or a `fast` search never pays for the large ones."""

    def __init__(self, settings: Settings, loader: FrameLoader, models: Family | None = None) -> None:
        self._settings, self._loader, self._family = settings, loader, models
        self._loading: dict[str, asyncio.Task[Any]] = {}
        # Engines that share a GPU size their caches from its free memory, so they must start in turn.
        self._one_at_a_time = asyncio.Lock()

    async def embedder(self) -> Embedder:
        return await self._load("embedder", lambda models: models.load_embedder(self._settings, self._loader))

    async def for_policy(self, policy: Policy, has_source: bool) -> Models:
        profile = PROFILES[self._settings.profile]
        embedder = await self.embedder()
        reranks = profile.reranks and policy.rerank != "off"
        describes = profile.describes and policy.describe != "off" and (reranks or policy.embed_description)
        verifies = profile.verifies and policy.verify != "off" and reranks
        reranker = generator = None
        if reranks:
            reranker = await self._load("reranker", lambda models: models.load_reranker(self._settings, self._loader))
        if has_source and (describes or verifies):
            generator = await self._load(
                "generator", lambda models: models.load_generator(self._settings, self._loader)
            )
        return Models(embedder, reranker, generator if describes else None, generator if verifies else None)

    async def close(self) -> None:
        loading, self._loading = list(self._loading.values()), {}
        for task in loading:
            task.cancel()
        for model in await asyncio.gather(*loading, return_exceptions=True):
            if not isinstance(model, BaseException):
                await model.close()

    async def _load(self, role: str, load: Callable[[Family], Awaitable[L]]) -> L:
        async def in_turn() -> L:
            async with self._one_at_a_time:
                return await load(self._family or await asyncio.to_thread(family, self._settings))

        task = self._loading.get(role)
        if task is None or failed(task):
            task = self._loading[role] = asyncio.create_task(in_turn())
        # One query's deadline must not end a load that others wait for.
        model: L = await asyncio.shield(task)
        return model

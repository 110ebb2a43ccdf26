"""Wraps the model roles to share identical calls and cache their answers. Importing this loads no Ray."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from cascade.footage import Footage
from cascade.models.local import ModelSource
from cascade.models.transcriber import Transcriber, transcriber_of
from cascade.policy import Policy
from cascade.roles import Embedder, Models, Vector
from cascade.search.replies import read_description, read_verdict
from serve.calls.sharing import Shared, answer_cache


class SharedModels:
    """A `ModelSource`. An answer's key is its model, its text, and the pixels and view of each clip."""

    def __init__(self, models: ModelSource, cache_bytes: int, identity: Callable[[str], str]) -> None:
        """`identity` returns, for a role, a digest of everything about its model that shapes the answers."""
        cache = answer_cache(cache_bytes)
        embedder, reranker, generator = (partial(identity, role) for role in ("embedder", "reranker", "generator"))
        self._models = models
        self.caches: dict[str, Shared[Any]] = {
            # Query vectors are shared but not cached: one would take the room of twenty scores, to save about two.
            "queries": Shared(cache, embedder, lambda _: False),
            "scores": Shared(cache, reranker, math.isfinite),
            "descriptions": Shared(cache, generator, lambda reply: read_description(reply) is not None),
            "verdicts": Shared(cache, generator, lambda reply: read_verdict(reply) != "unclear"),
        }

    async def embedder(self) -> Embedder:
        return await self._models.embedder()

    async def transcriber(self) -> Transcriber:
        return await transcriber_of(self._models)

    async def for_policy(self, policy: Policy, has_source: bool) -> Models:
        models = await self._models.for_policy(policy, has_source)
        roles = _SharedRoles(models, self.caches)
        return Models(
            roles, models.reranker and roles, models.describer and roles, models.verifier and roles, models.judge
        )


class _SharedRoles:
    def __init__(self, models: Models, caches: dict[str, Shared[Any]]) -> None:
        self._models = models
        self._queries: Shared[Vector] = caches["queries"]
        self._scores: Shared[float] = caches["scores"]
        self._descriptions: Shared[str] = caches["descriptions"]
        self._verdicts: Shared[str] = caches["verdicts"]

    async def embed_query(self, source: Footage | None, text: str | None) -> Vector:
        work = partial(self._models.embedder.embed_query, source, text)
        return await self._queries.one(("embed", text, _pixels(source)), work)

    async def score(self, text: str, source: Footage | None, candidates: Sequence[Footage]) -> Sequence[float]:
        reranker = self._models.reranker
        assert reranker is not None
        questions = [("score", text, _pixels(source), _pixels(candidate)) for candidate in candidates]
        return await self._scores.many(
            questions, lambda places: reranker.score(text, source, [candidates[place] for place in places])
        )

    async def describe(self, source: Footage, edit: str) -> str:
        assert self._models.describer is not None
        work = partial(self._models.describer.describe, source, edit)
        return await self._descriptions.one(("describe", edit, _pixels(source)), work)

    async def verify(self, source: Footage, edit: str, candidate: Footage) -> str:
        assert self._models.verifier is not None
        work = partial(self._models.verifier.verify, source, edit, candidate)
        return await self._verdicts.one(("verify", edit, _pixels(source), _pixels(candidate)), work)


def _pixels(footage: Footage | None) -> str | None:
    return None if footage is None else footage.cache_key

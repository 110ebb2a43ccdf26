"""Sends frame packs along with each call, to models that cannot read an evaluation's store."""

from collections.abc import Awaitable, Callable, Sequence

from cascade.footage import Footage
from cascade.roles import Models, Vector

Fill = Callable[[Footage], Awaitable[Footage]]


def inline(models: Models, fill: Fill) -> Models:
    roles = _Inline(models, fill)
    return Models(roles, models.reranker and roles, models.describer and roles, models.verifier and roles)


class _Inline:
    def __init__(self, models: Models, fill: Fill) -> None:
        self._models, self._fill = models, fill

    async def embed_query(self, source: Footage | None, text: str | None) -> Vector:
        return await self._models.embedder.embed_query(source and await self._fill(source), text)

    async def score(self, text: str, source: Footage | None, candidates: Sequence[Footage]) -> Sequence[float]:
        assert self._models.reranker is not None
        filled = [await self._fill(candidate) for candidate in candidates]
        return await self._models.reranker.score(text, source and await self._fill(source), filled)

    async def describe(self, source: Footage, edit: str) -> str:
        assert self._models.describer is not None
        return await self._models.describer.describe(await self._fill(source), edit)

    async def verify(self, source: Footage, edit: str, candidate: Footage) -> str:
        assert self._models.verifier is not None
        return await self._models.verifier.verify(await self._fill(source), edit, await self._fill(candidate))

"""Moves a query toward some clips and away from others, and keeps the reranker from moving it back.

This is Rocchio's relevance feedback. Cosines have a scale of their own in each model, and two clips' cosine varies far
more than a text's with a clip. So each move is measured against how much the query's own cosines vary among its
nearest clips, which are called the shortlist here. That makes one set of weights fit every model.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cascade.common.vectors import unit
from cascade.roles import Source, Vector

SHORTLIST = 50
EVEN = 0.5
"""The source weight that stands for the profile's own balance of source and edit."""

# Beside 1 for the query. docs/method.md says how these were chosen.
_LIKE, _UNLIKE = 1.0, 0.25
# This keeps the scale finite when all of the shortlist has the same cosine.
_LEAST_SPREAD = 1e-4


@dataclass(frozen=True)
class Refinement:
    like: Vector | None = None
    """The mean stored vector of the clips to move toward."""
    unlike: Vector | None = None
    source_weight: float = EVEN

    @property
    def moves_query(self) -> bool:
        return self.like is not None or self.unlike is not None or self.source_weight != EVEN

    def trust_in_reranker(self, sees_source: bool) -> float:
        """Falls to 0 as the weight leaves behind what the reranker judges: the edit, and perhaps the source."""
        return 1 - self._lean if sees_source or self.source_weight > EVEN else 1.0

    @property
    def _lean(self) -> float:
        return abs(self.source_weight - EVEN) / EVEN

    def weigh(self, source: Source | None, edit: str | None) -> tuple[Source | None, str | None, Self]:
        """Leaves out a source or an edit that has no weight, and the weight where it has nothing to balance."""
        if source and edit:
            source, edit = source if self.source_weight > 0 else None, edit if self.source_weight < 1 else None
        return source, edit, self if source and edit else replace(self, source_weight=EVEN)

    def apply(self, query: Vector, favoured: Vector | None, shortlist: Vector) -> Vector:
        """Returns the refined query. `favoured` is the source or the edit alone, whichever has gained weight."""

        def scaled(direction: Vector) -> Vector:
            return direction * np.float32(_spread(shortlist, query) / _spread(shortlist, direction))

        centre = shortlist.mean(axis=0)
        moved = query if favoured is None else (1 - self._lean) * query + self._lean * scaled(favoured)
        if self.like is not None:
            moved = moved + _LIKE * scaled(self.like - centre)
        if self.unlike is not None:
            moved = moved - _UNLIKE * scaled(self.unlike - centre)
        return unit(moved)


def keep_moves(reranked: Sequence[int], unrefined_ranks: Sequence[int], trust: float = 1.0) -> list[int]:
    """Applies the reranker's corrections to the refined order, as the reranker knows nothing of a refinement.

    A clip is known by its place in the refined order. It moves by as many places as the reranker would have moved it
    from the order of `unrefined_ranks`, times `trust`.
    """
    unrefined = sorted(range(len(reranked)), key=lambda place: unrefined_ranks[place])
    before = {place: rank for rank, place in enumerate(unrefined)}
    moved = {place: place + trust * (rank - before[place]) for rank, place in enumerate(reranked)}
    return sorted(reranked, key=lambda place: (moved[place], place))


def _spread(shortlist: Vector, direction: Vector) -> float:
    return max(float(np.einsum("ij,j->i", shortlist, direction).std()), _LEAST_SPREAD)

"""Looks up the clips that a query names in `like`, `unlike` and `exclude`."""

from dataclasses import dataclass

import numpy as np

from cascade.common.tasks import each
from cascade.common.vectors import unit
from cascade.errors import NotFoundError
from cascade.format.layout import Generation, Record
from cascade.format.record_store import RecordStore
from cascade.gallery.searching.sources import find_clip
from cascade.milvus.nearest import Mask, Span
from cascade.queries import Query
from cascade.roles import Vector
from cascade.search.refinement import EVEN, Refinement

_NAMED_IN_WARNING = 3


@dataclass(frozen=True)
class Examples:
    refinement: Refinement
    mask: Mask
    """All the named clips, since none of them is returned."""
    warnings: list[str]


async def find_examples(store: RecordStore, generation: Generation, query: Query) -> Examples:
    spans: set[Span] = set()

    async def hide(clip_id: str) -> tuple[Record, int | None]:
        record, number = await find_clip(store, generation, clip_id)
        spans.add(Span(record.sha256) if number is None else Span(record.sha256, *record.clips[number]))
        return record, number

    async def stored_vector(clip_id: str) -> Vector:
        record, number = await hide(clip_id)
        vectors = await store.vectors(generation, record)
        return unit(vectors.mean(axis=0) if number is None else vectors[number])

    async def mean_of(ids: list[str]) -> Vector | None:
        return np.mean(await each(stored_vector, sorted(set(ids))), axis=0, dtype=np.float32) if ids else None

    async def is_unknown(clip_id: str) -> bool:
        try:
            await hide(clip_id)
        except NotFoundError:
            return True
        return False

    weight = EVEN if query.source_weight is None else query.source_weight
    refinement = Refinement(await mean_of(query.like), await mean_of(query.unlike), weight)
    # A clip that was removed since the last search is left out anyway, but a mistyped id should not pass in silence.
    unknown = [name for name, flag in zip(query.exclude, await each(is_unknown, query.exclude), strict=True) if flag]
    names = ", ".join(map(repr, unknown[:_NAMED_IN_WARNING]))
    names += f" and {len(unknown) - _NAMED_IN_WARNING} more" if len(unknown) > _NAMED_IN_WARNING else ""
    warnings = [f"exclude names what is not in the gallery: {names}"] if unknown else []
    return Examples(refinement, Mask(frozenset(spans)), warnings)

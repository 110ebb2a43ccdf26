"""Every clip whose similarity to a query reaches a threshold, best first, however many there are."""

import asyncio
from collections.abc import AsyncGenerator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import filterfalse
from pathlib import Path

from cascade.errors import InputError
from cascade.gallery.dependencies import Dependencies
from cascade.gallery.originals import Originals
from cascade.gallery.searching.disk_ranking import DiskRanking
from cascade.gallery.searching.searcher import GalleryIndex, Searcher
from cascade.milvus import rows
from cascade.queries import Query
from cascade.results import Hit, SearchResult
from cascade.roles import Candidate, Vector

_PAGE_HITS = 250
_WITHOUT_MEANING = ("top", "offset", "min_relevance", "deadline_ms")


def check_matches(query: Query) -> float:
    """Returns the threshold."""
    if query.min_similarity is None:
        raise InputError("every match needs a threshold: give min_similarity, where -1 takes every clip")
    if given := [name for name in _WITHOUT_MEANING if getattr(query, name) != Query.model_fields[name].default]:
        raise InputError(f"every match is ranked by similarity alone, and to the end, so leave out {', '.join(given)}")
    return query.min_similarity


async def pages(
    deps: Dependencies, originals: Originals, query: Query, video: Path | None, gallery: str
) -> AsyncGenerator[SearchResult]:
    """Yields the ranking in pages. The first has the warnings and no hits, and only the last has `more` false."""
    least, asked = check_matches(query), list[tuple[GalleryIndex, Vector]]()
    # An ordinary search finds the source, checks the filter and embeds the query. What it asks the index is kept.
    searcher = Searcher(deps, originals, None, lambda index, vector: asked.append((index, vector)))
    first = await searcher.search(query.model_copy(update={"policy": "fast"}), video, gallery, None)
    if not asked:
        raise InputError("every match needs an edit, a source or `like`, since `said` alone has no similarity")
    yield first.model_copy(update={"results": [], "more": True})
    page = partial(SearchResult, trace=first.trace, weak=first.weak)
    async for hits in _ranked(*asked[-1], least):
        yield page(results=hits, more=True)
    yield page(results=[], more=False)


async def _ranked(index: GalleryIndex, vector: Vector, least: float) -> AsyncGenerator[list[Hit]]:
    # One thread does all of the ranking's work, so that closing it waits for a step that was cancelled.
    thread, ranking = ThreadPoolExecutor(1, "ranking"), DiskRanking(index.group)
    run = partial(asyncio.get_running_loop().run_in_executor, thread)
    try:
        after, rank = None, 1
        while True:
            found, after = await index.gallery_service.similar_rows(
                index.generation, vector, least, index.expression, after
            )
            await run(ranking.add, filterfalse(index.mask.hides, found))
            if after is None:
                break
        while hits := await run(ranking.take, _PAGE_HITS):
            yield [_hit(it, rows.candidate(index.generation, *copies)) for it, copies in enumerate(hits, rank)]
            rank += len(hits)
    finally:
        thread.submit(ranking.close)
        thread.shutdown(wait=False)


def _hit(rank: int, clip: Candidate) -> Hit:
    return Hit(
        rank=rank,
        id=clip.id,
        video=clip.video,
        start=clip.start,
        end=clip.end,
        similarity=clip.similarity,
        metadata=clip.metadata,
        ranks={"embedding": rank},
        copies=list(clip.copies),
    )

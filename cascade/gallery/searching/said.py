"""The `said` of a query. Alone it finds moments; otherwise it selects the clips that the cascade may rank."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from cascade.common import timing
from cascade.format.layout import Generation
from cascade.gallery.searching.paging import Page
from cascade.gallery.service.gallery_service import GalleryService
from cascade.milvus.nearest import Mask
from cascade.milvus.said import MOST_CLIPS, Shown
from cascade.queries import Query
from cascade.results import SearchResult, Trace
from cascade.roles import Candidate
from cascade.spoken.phrases import Phrase


@dataclass(frozen=True)
class Selection:
    """The clips that pass a query's filter and, if it has `said`, in which that is said."""

    expression: str
    passages: Mapping[tuple[str, int], Shown] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def with_passages(self, result: SearchResult, candidates: Mapping[str, Candidate]) -> SearchResult:
        for hit in result.results if self.passages else ():
            number = int(candidates[hit.id].key.rpartition("/")[2])
            hit.said, hit.passage = self.passages.get((hit.video, number), (None, None))
        return result


def phrase_of(query: Query) -> Phrase | None:
    """Raises if `said` cannot be looked for. A blank one counts as none, as a blank edit does."""
    return Phrase(query.said) if query.said and query.said.strip() else None


async def select(service: GalleryService, generation: Generation, query: Query, expression: str) -> Selection:
    if not (phrase := phrase_of(query)):
        return Selection(expression)
    with timing.span("find words", "storage"):
        clips = await service.said_clips(generation, phrase, expression)
    too_many = f"the words are said in more than {MOST_CLIPS:,} clips, and only that many were ranked; add a word"
    # The words' rows have passed the filter, so the keys of their clips say it all.
    return Selection(clips.expression, clips.passages, [] if clips.is_complete else [too_many])


async def find_moments(
    service: GalleryService, generation: Generation, page: Page, expression: str, mask: Mask, trace: Trace
) -> SearchResult:
    """Answers a query that has nothing to compare pictures with. No model is called."""
    query, started = page.query, time.perf_counter()
    phrase = phrase_of(query)
    assert phrase is not None
    page = replace(page, query=query.model_copy(update={"min_similarity": None}))
    with timing.span("find words", "storage"):
        hits = await service.moments(generation, phrase, page.depth, expression, mask, query.group)
    seconds = time.perf_counter() - started
    trace.seconds, trace.breakdown = {"search": seconds, "total": seconds}, {"search": {"storage": seconds}}
    result = page.of(SearchResult(results=hits, trace=trace))
    if query.min_similarity is not None:
        result.warnings.append("min_similarity was not applied, as a search by words alone compares no pictures")
    return result

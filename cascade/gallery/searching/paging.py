"""Cuts a page from the cascade's ranking, applies the query's thresholds, and marks a weak best hit."""

from dataclasses import dataclass

from cascade.queries import Query
from cascade.results import Hit, SearchResult


@dataclass(frozen=True)
class Page:
    query: Query
    pool: int
    """The most hits that the reranker can reorder."""
    last_offset: int
    weak_similarity: float | None
    """If set, this threshold decides whether the best hit is weak, instead of the embedder's own judgement."""

    @property
    def depth(self) -> int:
        """How much of the ranking is needed. One hit beyond the page tells that there are more."""
        wanted = self.query.offset + self.query.top + 1
        # After reranking, a hit that passes can come after one that does not.
        return wanted if self.query.min_similarity is None else max(wanted, self.pool)

    def of(self, whole: SearchResult) -> SearchResult:
        query, scored = self.query, whole.trace.pool > 0
        kept, end = [hit for hit in whole.results if self._passes(hit, scored)], query.offset + query.top
        hits = [
            hit.model_copy(update={"rank": rank}) for rank, hit in enumerate(kept[query.offset : end], query.offset + 1)
        ]
        unapplied = query.min_relevance is not None and not scored and whole.trace.ranking == "final" and hits
        return SearchResult(
            results=hits,
            trace=whole.trace,
            warnings=["min_relevance was not applied, as no reranker scored this search"] if unapplied else [],
            weak=self._is_weak(whole),
            more=len(kept) > end and end <= self.last_offset,
        )

    def _passes(self, hit: Hit, scored: bool) -> bool:
        similarity, relevance = self.query.min_similarity, self.query.min_relevance
        if similarity is not None and hit.similarity < similarity:
            return False
        return relevance is None or not scored or (hit.relevance is not None and hit.relevance >= relevance)

    def _is_weak(self, whole: SearchResult) -> bool:
        if self.weak_similarity is None or not whole.results:
            return whole.weak
        return whole.results[0].similarity < self.weak_similarity

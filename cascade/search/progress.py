"""The best ranking that a query has so far, and the trace of how it got there."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Literal

from cascade.common import timing
from cascade.results import Degradation, Hit, Ranking, SearchResult, Stage, Trace, Verdict
from cascade.roles import Candidate
from cascade.search.gates import Decision


class Progress:
    """The order changes only when a step has succeeded whole, so a failure or a deadline keeps the one before."""

    def __init__(
        self, trace: Trace, top: int, on_ranking: Callable[[SearchResult], None] | None, span: timing.Span
    ) -> None:
        """`span` is the whole search's, which began before the cascade did."""
        self.trace = trace
        self.stage: Stage = "embed"
        self.has_ranking = False
        self.candidates: Sequence[Candidate] = ()
        """The index's results, in embedding order."""
        self.head: list[Candidate] = []
        """The scored candidates, best first."""
        self.scores: list[float] = []
        """The reranker's scores, the best first."""
        self.weak = False
        self._verdicts: dict[str, Verdict] = {}
        self._relevance: dict[str, float] = {}
        self._top = top
        self._on_ranking = on_ranking
        self._announced = False
        self._span, self._stage_spans = span, dict[Stage, timing.Span]()
        self._started = time.perf_counter()
        self._add_breakdown("prepare", span, span.started, self._started)

    @property
    def similarities(self) -> list[float]:
        return [candidate.similarity for candidate in self.candidates[:2]]

    @property
    def first(self) -> Candidate | None:
        """The leading candidate, ignoring any verdict."""
        return next(iter(self.head or self.candidates), None)

    def found(self, candidates: Sequence[Candidate]) -> None:
        self.candidates, self.has_ranking = candidates, True

    def scored(self, scores: Sequence[float], order: Sequence[int], extra_pages: int) -> None:
        """Takes the scores of the leading candidates in embedding order, and their places in the new order."""
        self.scores = sorted(scores, reverse=True)
        self._relevance = {found.id: score for found, score in zip(self.candidates, scores, strict=False)}
        self.head = [self.candidates[place] for place in order]
        self.trace.pool, self.trace.extra_pages = len(scores), extra_pages
        self._announced = False

    def checked(self, candidate: Candidate, verdict: Verdict) -> None:
        self.trace.checked.append(candidate.id)
        self._verdicts[candidate.id] = verdict
        if verdict == "yes":
            self.trace.accepted = candidate.id

    def decide(self, decision: Decision) -> bool:
        self.trace.gates.extend(decision.gates)
        return decision.opens

    def degrade(self, stage: Stage, reason: Literal["failed", "deadline"], detail: str) -> None:
        self.trace.degraded.append(Degradation(stage=stage, reason=reason, detail=detail))

    def count(self, stage: Stage, calls: int = 1) -> None:
        self.trace.calls[stage] += calls

    def start_span(self, stage: Stage) -> timing.Span:
        self._stage_spans[stage] = self._span.child(stage, "storage" if stage == "search" else "other")
        return self._stage_spans[stage]

    @contextmanager
    def waiting_for(self, stage: Stage, *, in_background: bool = False) -> Iterator[None]:
        """Times the search's wait for a stage. One that runs `in_background` calls `start_span` itself."""
        self.stage, started = stage, time.perf_counter()
        try:
            with nullcontext() if in_background else self.start_span(stage):
                yield
        finally:
            ended = time.perf_counter()
            self.trace.seconds[stage] = self.trace.seconds.get(stage, 0.0) + ended - started
            self._add_breakdown(stage, self._stage_spans.get(stage, self._span), started, ended)

    def announce(self, ranking: Ranking) -> None:
        if self._on_ranking and not self._announced:
            self._on_ranking(self.result(ranking))
        self._announced = True

    def result(self, ranking: Ranking) -> SearchResult:
        reranked = [*self.head, *self.candidates[len(self.head) : self._top]]
        places = sorted(range(len(reranked)), key=lambda place: reranked[place].id != self.trace.accepted)
        embedding_ranks = {found.id: rank for rank, found in enumerate(self.candidates[: len(reranked)], 1)}
        hits = [
            Hit(
                rank=rank,
                id=(candidate := reranked[place]).id,
                video=candidate.video,
                start=candidate.start,
                end=candidate.end,
                similarity=candidate.similarity,
                relevance=self._relevance.get(candidate.id),
                verdict=self._verdicts.get(candidate.id),
                copies=list(candidate.copies),
                ranks={"embedding": embedding_ranks[candidate.id], **({"reranked": place + 1} if self.head else {})},
            )
            for rank, place in enumerate(places[: self._top], 1)
        ]
        # Metadata is checked when it is stored. For a thousand hits, another check could hold the loop for seconds.
        for hit, place in zip(hits, places, strict=False):
            hit.metadata = dict(reranked[place].metadata)
        # The trace of an earlier ranking must not change as the query goes on.
        trace = self.trace if ranking == "final" else self.trace.model_copy(deep=True)
        trace.ranking, trace.seconds["total"] = ranking, time.perf_counter() - self._started
        return SearchResult(results=hits, trace=trace, weak=self.weak)

    def _add_breakdown(self, name: str, span: timing.Span, since: float, until: float) -> None:
        parts = self.trace.breakdown.setdefault(name, {})
        for activity, seconds in span.breakdown(since, until).items():
            parts[activity] = parts.get(activity, 0.0) + seconds

"""Sums samples up, and judges them against objectives."""

from collections import Counter
from collections.abc import Iterable, Sequence
from statistics import fmean
from typing import Self

import numpy as np
from pydantic import BaseModel

from cascade.results import Trace
from loadtests.samples import ROUTES, Sample, routes
from loadtests.scenarios import Phase

STAGES = ("embed", "search", "describe", "rerank", "verify")


class Objectives(BaseModel):
    p95: float = 60
    first_p95: float = 10
    refused: float = 0.01
    degraded: float = 0.01


class Times(BaseModel):
    """Percentiles, in seconds."""

    count: int
    p50: float
    p95: float
    p99: float

    @classmethod
    def of(cls, seconds: Iterable[float | None]) -> Self | None:
        if not (known := [value for value in seconds if value is not None]):
            return None
        p50, p95, p99 = np.percentile(known, (50, 95, 99)).tolist()
        return cls(count=len(known), p50=p50, p95=p95, p99=p99)


class Routing(BaseModel):
    shares: dict[str, float]
    extra_pages: float
    """The mean among expanded queries."""
    calls: dict[str, float]
    """Model calls a query, by stage."""

    @classmethod
    def of(cls, traces: Sequence[Trace]) -> Self:
        taken, count = Counter(route for trace in traces for route in routes(trace)), max(len(traces), 1)
        stages = dict.fromkeys(stage for trace in traces for stage in trace.calls)
        return cls(
            shares={route: taken[route] / count for route in ROUTES},
            extra_pages=fmean([trace.extra_pages for trace in traces if trace.extra_pages] or [0]),
            calls={stage: sum(trace.calls.get(stage, 0) for trace in traces) / count for stage in stages},
        )


class Part(BaseModel):
    """The requests that were due in one phase."""

    phase: Phase
    sent: int
    answered_rate: float
    """Answers a second that came during the phase. At saturation it falls below the phase's rate."""
    refused: float
    degraded: float
    failed: int
    """Searches and additions that ended in an error."""
    latency: Times | None
    """Only answered searches count."""
    first_ranking: Times | None
    ingestion: Times | None
    ingestion_refused: int
    missed: list[str] = []


class Report(BaseModel):
    objectives: Objectives
    parts: list[Part]
    routing: Routing
    by_route: dict[str, Times | None]
    by_stage: dict[str, Times | None]
    by_way: dict[str, Times | None]
    lateness: Times | None
    """How far the sender itself fell behind."""
    errors: dict[str, int]
    sustained_rate: float | None
    """The highest rate up to which every phase met the objectives."""
    missed: list[str]


def summarise(samples: Sequence[Sample], phases: Sequence[Phase], objectives: Objectives) -> Report:
    answered = [(sample, sample.trace) for sample in samples if sample.trace]
    parts, start = [], 0.0
    for phase in phases:
        if due := [sample for sample in samples if sample.phase == phase.name]:
            answers = sum(start <= sample.at + sample.seconds < start + phase.seconds for sample, _ in answered)
            parts.append(_part(phase, due, answers, objectives))
        start += phase.seconds
    too_high = min((part.phase.rate for part in parts if part.missed), default=float("inf"))
    return Report(
        objectives=objectives,
        parts=parts,
        routing=Routing.of([trace for _, trace in answered]),
        by_route={route: Times.of(s.seconds for s, trace in answered if route in routes(trace)) for route in ROUTES},
        by_stage={stage: Times.of(trace.seconds.get(stage) for _, trace in answered) for stage in STAGES},
        by_way={way: Times.of(s.seconds for s, _ in answered if s.way == way) for way in ("id", "upload", "stream")},
        lateness=Times.of(sample.late for sample in samples),
        errors=dict(Counter(sample.error for sample in samples if sample.error).most_common(10)),
        sustained_rate=max((part.phase.rate for part in parts if part.phase.rate < too_high), default=None),
        missed=[
            f"{part.phase.name}: {miss}"
            for part in parts
            for miss in (_failures(part) if part.phase.may_overload else part.missed)
        ],
    )


def _part(phase: Phase, samples: Sequence[Sample], answers: int, objectives: Objectives) -> Part:
    searches = [sample for sample in samples if sample.way != "ingest"]
    additions = [sample for sample in samples if sample.way == "ingest"]
    outcomes, sent = Counter(sample.outcome for sample in searches), max(len(searches), 1)
    part = Part(
        phase=phase,
        sent=len(searches),
        answered_rate=answers / phase.seconds,
        refused=outcomes["refused"] / sent,
        degraded=outcomes["degraded"] / sent,
        failed=sum(sample.outcome == "failed" for sample in samples),
        latency=Times.of(sample.seconds for sample in searches if sample.trace),
        first_ranking=Times.of(sample.first_seconds for sample in searches),
        ingestion=Times.of(sample.seconds for sample in additions if sample.outcome == "ok"),
        ingestion_refused=sum(sample.outcome == "refused" for sample in additions),
    )
    part.missed = _failures(part) + _shortfalls(part, objectives)
    return part


def _failures(part: Part) -> list[str]:
    return [f"{part.failed} requests failed"] if part.failed else []


def _shortfalls(part: Part, objectives: Objectives) -> list[str]:
    missed = [] if part.latency else ["no search was answered"]
    if part.phase.ingest_rate and not part.ingestion:
        missed.append("no video was added")
    times = {
        "p95": (part.latency, objectives.p95),
        "p95 to a first ranking": (part.first_ranking, objectives.first_p95),
    }
    for name, (took, most) in times.items():
        if took and took.p95 > most:
            missed.append(f"{name} is {took.p95:.3g} s, above {most:g} s")
    shares = {"refused": (part.refused, objectives.refused), "degraded": (part.degraded, objectives.degraded)}
    for name, (share, most) in shares.items():
        if share > most:
            missed.append(f"{share:.1%} were {name}, above {most:.1%}")
    return missed

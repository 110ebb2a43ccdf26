"""Our own overhead, and what working ahead saves at low load. Four simulated reranker replicas."""

import asyncio
import secrets
import time
from collections.abc import Callable
from itertools import count, islice
from statistics import median

import numpy as np
from numpy.typing import NDArray
from prometheus_client.parser import text_string_to_metric_families

from cascade.results import Trace
from loadtests.benchmarks.figures import Figures
from loadtests.benchmarks.service import Simulation, search, simulation
from loadtests.scripts import Script, script

LOW_RATE, SECONDS = 1, 50
ROUTES: dict[str, tuple[Callable[[Script], bool], int, float]] = {
    "shallow": (lambda s: not (s.bypassed or s.extra_pages or s.early), 40, 50),
    "deepest": (lambda s: s.extra_pages == 9 and s.late and s.verified, 5, 150),
}
"""Which scripts take the route, how many to send, and the target in milliseconds."""


def overhead(service: Simulation, figures: Figures) -> None:
    """The client's wait, less the time in which any model was at work, and less Milvus."""
    for name, (takes_it, queries, target) in ROUTES.items():
        scripts = list(islice(filter(takes_it, (script("dense", number) for number in count())), queries))
        before = _milvus_totals(service.metrics())
        spans, traces = asyncio.run(_one_at_a_time(service, scripts))
        seconds, calls = _milvus_totals(service.metrics()) - before
        # Metrics give only a mean, which a few slow searches would raise in our favour.
        milvus, work = min(seconds / calls, median(trace.seconds["search"] for trace in traces)), service.work()
        own = median(end - start - covered(work, start, end) for start, end in spans) - milvus
        figures.add(f"{name}: p50 at the client", 1000 * median(end - start for start, end in spans), "ms")
        for stage in traces[0].seconds:
            figures.add(f"{name}: p50 in the trace, {stage}", 1000 * median(t.seconds[stage] for t in traces), "ms")
        figures.add(f"{name}: in Milvus Lite", 1000 * milvus, "ms")
        figures.add(f"{name}: p50 of our own overhead", 1000 * own, "ms", at_most=target)


def working_ahead(service: Simulation, figures: Figures) -> None:
    p95, pairs = {}, {}
    for mode, lookahead in {"ahead": True, "page at a time": False}.items():
        service.resize(4, lookahead=lookahead)
        report, _ = service.steady(LOW_RATE, SECONDS)
        if report.missed or not (reranking := report.by_stage["rerank"]):
            raise RuntimeError(f"the run went wrong: {report.missed}")
        p95[mode], pairs[mode] = reranking.p95, report.routing.calls["rerank"]
        figures.add(f"{mode}: p95 of reranking time", 1000 * p95[mode], "ms")
        figures.add(f"{mode}: pairs a query", pairs[mode])
    figures.add("p95 of reranking time, lower by", p95["page at a time"] / p95["ahead"], "x", at_least=1.7)
    figures.add("more pairs", 100 * (pairs["ahead"] / pairs["page at a time"] - 1), "%", at_most=15)


def covered(work: NDArray[np.float64], start: float, end: float) -> float:
    """How much of the span lies within any of the calls."""
    total, reached = 0.0, start
    for began, ended in sorted(np.clip(work[:, :2], start, end).tolist()):
        total += max(ended - max(began, reached), 0)
        reached = max(reached, ended)
    return total


async def _one_at_a_time(service: Simulation, scripts: list[Script]) -> tuple[list[tuple[float, float]], list[Trace]]:
    spans, traces, run = [], [], secrets.token_hex(4)
    async with service.connect() as http:
        for query in scripts:
            start = time.monotonic()
            traces.append(await search(http, query.edit(run)))
            spans.append((start, time.monotonic()))
    return spans, traces


def _milvus_totals(metrics: str) -> NDArray[np.float64]:
    samples = [sample for family in text_string_to_metric_families(metrics) for sample in family.samples]
    nearest = [sample for sample in samples if sample.labels.get("method") == "nearest"]
    names = "ray_covrage_call_seconds_sum", "ray_covrage_call_seconds_count"
    return np.array([sum(sample.value for sample in nearest if sample.name == name) for name in names])


def main() -> None:
    figures = Figures()
    with simulation(rerankers=4) as service:
        overhead(service, figures)
        working_ahead(service, figures)
    figures.exit_if_missed()

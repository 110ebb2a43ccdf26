"""Prometheus metrics. Each node's Ray agent exports those of its replicas, with the prefix `ray_`."""

import asyncio
from collections.abc import Iterable, Mapping
from functools import cache
from itertools import product
from types import SimpleNamespace
from typing import Any, Literal, get_args

import httpx
import ray
from prometheus_client import Metric, generate_latest
from prometheus_client.parser import text_string_to_metric_families
from ray.util.metrics import Counter, Histogram

from cascade.results import GateName, Stage, Trace

Outcome = Literal["ok", "invalid", "failed", "cancelled"]

_SECONDS = [0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 20, 40, 80, 160, 320]
_SHOWN = ("ray_covrage_", "ray_serve_")
_SCRAPE_SECONDS = 5


class Metrics:
    def __init__(self) -> None:
        self.searches = Counter("covrage_searches", "Searches that reached the cascade.", ("outcome",))
        self.refused = Counter("covrage_refused", "Calls refused because the target's queue was full.", ("target",))
        self.retries = Counter("covrage_retries", "Calls sent again because their replica died.", ("target",))
        self.refused_writes = Counter("covrage_refused_writes", "Calls whose write Milvus or the store refused.")
        self._stages = Histogram("covrage_stage_seconds", "A search's wait for each stage.", _SECONDS, ("stage",))
        self._model_calls = Counter("covrage_model_calls", "Model calls of searches; a pair is one.", ("stage",))
        self._gates = Counter("covrage_gate_decisions", "Gates consulted.", ("gate", "holds"))
        self._degraded = Counter("covrage_degraded", "Stages that failed or ran out of time.", ("stage", "reason"))
        self._calls = Counter("covrage_calls", "Calls that replicas took.", ("deployment", "method", "outcome"))
        self._call_seconds = Histogram("covrage_call_seconds", "Time in a call.", _SECONDS, ("deployment", "method"))
        self._lookups = Counter("covrage_cache_lookups", "Lookups in caches.", ("deployment", "cache", "result"))
        self._busy = Counter("covrage_busy_seconds", "Time in which a model had any work.", ("deployment",))
        self._items = Counter("covrage_items", "Calls that models finished; a pair is one.", ("deployment",))
        self._looked_up: dict[tuple[str, str], int] = {}

    def expect_searches(self) -> None:
        """Prometheus sees no increase in a series' first value, so rare events start from zero."""
        _start(self.searches, outcome=(*get_args(Outcome), "degraded"))
        _start(self._model_calls, stage=("embed", "describe", "rerank", "verify"))
        _start(self._gates, gate=get_args(GateName), holds=("true", "false"))
        _start(self._degraded, stage=get_args(Stage), reason=("failed", "deadline"))

    def expect_target(self, target: str) -> None:
        _start(self.refused, target=[target])
        _start(self.retries, target=[target])
        _start(self.refused_writes)

    def searched(self, trace: Trace) -> None:
        self.searches.inc(tags={"outcome": "degraded" if trace.degraded else "ok"})
        for stage, seconds in trace.seconds.items():
            self._stages.observe(seconds, {"stage": stage})
        for stage, calls in trace.calls.items():
            _add(self._model_calls, calls, stage=stage)
        for gate in trace.gates:
            self._gates.inc(tags={"gate": gate.name, "holds": str(gate.holds).lower()})
        for degradation in trace.degraded:
            self._degraded.inc(tags={"stage": degradation.stage, "reason": degradation.reason})

    def called(self, deployment: str, method: str, outcome: Outcome, seconds: float) -> None:
        self._calls.inc(tags={"deployment": deployment, "method": method, "outcome": outcome})
        self._call_seconds.observe(seconds, {"deployment": deployment, "method": method})

    def worked(self, deployment: str, busy_seconds: float, items: int) -> None:
        _add(self._busy, busy_seconds, deployment=deployment)
        _add(self._items, items, deployment=deployment)

    def caches(self, deployment: str, caches: Mapping[str, Any]) -> None:
        """Takes each one's running totals of `hits` and `misses`."""
        for name, counted in caches.items():
            for result, total in (("hit", counted.hits), ("miss", counted.misses)):
                new = total - self._looked_up.get((name, result), 0)
                _add(self._lookups, new, deployment=deployment, cache=name, result=result)
                self._looked_up[name, result] = total


@cache
def metrics() -> Metrics:
    return Metrics()


async def cluster_metrics() -> str:
    """Ours and Ray Serve's from every node that answers, as one page."""
    nodes = [node for node in await asyncio.to_thread(ray.nodes) if node["Alive"]]
    urls = [httpx.URL("http://node/metrics", host=n["NodeManagerAddress"], port=n["MetricsExportPort"]) for n in nodes]
    async with httpx.AsyncClient(trust_env=False, timeout=_SCRAPE_SECONDS) as client:
        pages = await asyncio.gather(*map(client.get, urls), return_exceptions=True)
    return await asyncio.to_thread(_merge, [page.text for page in pages if isinstance(page, httpx.Response)])


def _merge(pages: Iterable[str]) -> str:
    families: dict[str, Metric] = {}
    for page in pages:
        for family in text_string_to_metric_families(page):
            if family.name.startswith(_SHOWN) and families.setdefault(family.name, family) is not family:
                families[family.name].samples.extend(family.samples)
    collector: Any = SimpleNamespace(collect=families.values)
    return generate_latest(collector).decode()


def _add(counter: Counter, amount: float, **tags: str) -> None:
    # `inc` refuses zero.
    counter._record(amount, tags)


def _start(counter: Counter, **values: Iterable[str]) -> None:
    for combination in product(*values.values()):
        _add(counter, 0, **dict(zip(values, combination, strict=True)))

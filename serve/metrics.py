"""What the service counts and times, on Ray and in one process alike."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from http import HTTPStatus
from itertools import product
from typing import Any, Literal, Protocol, get_args

from cascade.errors import CovrageError, UnavailableError
from cascade.results import GateName, SearchResult, Stage, Trace
from cascade.storage.store import RefusedWriteError

log = logging.getLogger(__name__)

Outcome = Literal["ok", "invalid", "failed", "cancelled"]
RequestKind = Literal["search", "read", "write"]
Labels = tuple[str, ...]

NO_KEY = "(none)"
"""The name of a caller without a valid key."""
MOST_GALLERIES = 100

SECONDS = [0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 20, 40, 80, 160, 320]
"""The bounds of each histogram's buckets."""


class Record(Protocol):
    def __call__(self, amount: float, /, **labels: str) -> object:
        """Adds to a counter, or puts a value into a histogram."""


NewMetric = Callable[[str, str, Labels], Record]
"""Takes a metric's name, its description and the names of its labels."""


class Metrics:
    def __init__(self, counter: NewMetric, histogram: NewMetric) -> None:
        self.refused = counter("covrage_refused", "Calls refused because the target's queue was full.", ("target",))
        self.retries = counter("covrage_retries", "Calls sent again because their replica died.", ("target",))
        self._searches = counter("covrage_searches", "Searches that reached the cascade.", ("outcome",))
        self._refused_writes = counter("covrage_refused_writes", "Calls whose write Milvus or the store refused.", ())
        self._stages = histogram("covrage_stage_seconds", "A search's wait for each stage.", ("stage",))
        self._model_calls = counter("covrage_model_calls", "Model calls of searches; a pair is one.", ("stage",))
        self._gates = counter("covrage_gate_decisions", "Gates consulted.", ("gate", "holds"))
        self._degraded = counter("covrage_degraded", "Stages that failed or ran out of time.", ("stage", "reason"))
        self._calls = counter("covrage_calls", "Calls that replicas took.", ("deployment", "method", "outcome"))
        self._call_seconds = histogram("covrage_call_seconds", "Time in a call.", ("deployment", "method"))
        self._lookups = counter("covrage_cache_lookups", "Lookups in caches.", ("deployment", "cache", "result"))
        self._busy = counter("covrage_busy_seconds", "Time in which a model had any work.", ("deployment",))
        self._items = counter("covrage_items", "Calls that models finished; a pair is one.", ("deployment",))
        by_caller = ("key", "gallery", "kind")
        self._requests = counter("covrage_requests", "HTTP requests, by the key's name.", (*by_caller, "status"))
        self._request_seconds = counter("covrage_request_seconds", "Time in HTTP requests.", by_caller)
        self._galleries: set[str] = set()
        self._looked_up: dict[tuple[int, str], int] = {}

    def expect_searches(self) -> None:
        """Prometheus sees no increase in a series' first value, so rare events start from zero."""
        _start(self._searches, outcome=(*get_args(Outcome), "degraded"))
        _start(self._model_calls, stage=("embed", "describe", "rerank", "verify"))
        _start(self._gates, gate=get_args(GateName), holds=("true", "false"))
        _start(self._degraded, stage=get_args(Stage), reason=("failed", "deadline"))

    def expect_target(self, target: str) -> None:
        _start(self.refused, target=[target])
        _start(self.retries, target=[target])
        _start(self._refused_writes)

    def request(self, key: str, gallery: str | None, kind: RequestKind, status: int | None, seconds: float) -> None:
        """Counts an HTTP request. Callers choose galleries' names, so only the first that were served become labels."""
        if gallery and status and status < HTTPStatus.BAD_REQUEST and len(self._galleries) < MOST_GALLERIES:
            self._galleries.add(gallery)
        label = "(none)"
        if gallery:
            label = gallery if gallery in self._galleries else "(other)"
        self._requests(1, key=key, gallery=label, kind=kind, status=_status_label(status))
        self._request_seconds(seconds, key=key, gallery=label, kind=kind)

    async def search(self, gallery: str, searching: Awaitable[SearchResult]) -> SearchResult:
        """Waits for a search, and counts and logs it."""
        try:
            result = await searching
        except BaseException as error:
            self._searches(1, outcome=_outcome_of(error))
            raise
        self._searched(result.trace)
        # Edits and descriptions are the user's own, and stay out of the log.
        route = result.trace.model_dump(include={"policy", "bypassed", "pool", "decomposed", "degraded", "calls"})
        log.info("search", extra={"gallery": gallery, **route, "seconds": round(result.trace.seconds["total"], 4)})
        return result

    @contextmanager
    def call(self, deployment: str, method: str) -> Iterator[None]:
        """Counts, times and logs one call to a deployment, or to its counterpart in a one-process server."""
        started = time.perf_counter()
        outcome: Outcome = "ok"
        try:
            yield
        except BaseException as error:
            outcome = _outcome_of(error)
            if isinstance(error, RefusedWriteError):
                self._refused_writes(1)
            if isinstance(error, UnavailableError):
                log.warning("a call failed", extra={"method": method, "error": str(error)})
            raise
        finally:
            seconds = time.perf_counter() - started
            self._calls(1, deployment=deployment, method=method, outcome=outcome)
            self._call_seconds(seconds, deployment=deployment, method=method)
            log.debug("call", extra={"method": method, "outcome": outcome, "seconds": round(seconds, 4)})

    def worked(self, deployment: str, busy_seconds: float, items: int) -> None:
        self._busy(busy_seconds, deployment=deployment)
        self._items(items, deployment=deployment)

    def caches(self, deployment: str, caches: Mapping[str, Any]) -> None:
        """Counts what each cache's running totals of `hits` and `misses` have gained since the last call."""
        for name, cache in caches.items():
            for result, total in (("hit", cache.hits), ("miss", cache.misses)):
                new = total - self._looked_up.get((id(cache), result), 0)
                self._lookups(new, deployment=deployment, cache=name, result=result)
                self._looked_up[id(cache), result] = total

    def _searched(self, trace: Trace) -> None:
        self._searches(1, outcome="degraded" if trace.degraded else "ok")
        for stage, seconds in trace.seconds.items():
            self._stages(seconds, stage=stage)
        for stage, calls in trace.calls.items():
            self._model_calls(calls, stage=stage)
        for gate in trace.gates:
            self._gates(1, gate=gate.name, holds=str(gate.holds).lower())
        for degradation in trace.degraded:
            self._degraded(1, stage=degradation.stage, reason=degradation.reason)


def _status_label(status: int | None) -> str:
    if status is None:
        return "cancelled"
    return "429" if status == HTTPStatus.TOO_MANY_REQUESTS else f"{status // 100}xx"


def _outcome_of(error: BaseException) -> Outcome:
    if isinstance(error, asyncio.CancelledError):
        return "cancelled"
    return "invalid" if isinstance(error, CovrageError) and not isinstance(error, UnavailableError) else "failed"


def _start(counter: Record, **values: Iterable[str]) -> None:
    for combination in product(*values.values()):
        counter(0, **dict(zip(values, combination, strict=True)))

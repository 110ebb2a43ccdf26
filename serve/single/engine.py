"""An engine with the queues, caches, logs and metrics that the deployments give it on Ray."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Any

import prometheus_client

from cascade.common import timing
from cascade.engine import Engine
from cascade.errors import DeadlineError, OverloadedError
from cascade.gallery.searching import OnRanking
from cascade.gallery.writing.ingest import AddRequest
from cascade.models.local import ModelSource
from cascade.queries import Query
from cascade.records import Added, Transcribed
from cascade.results import SearchResult
from cascade.settings import Settings
from cascade.settings.service import Deployment
from serve.calls.answers import SharedModels
from serve.deadlines import WAITED_TOO_LONG, less_the_wait
from serve.metrics import SECONDS, Labels, Metrics, Record
from serve.single.models import MeteredModels, ModelMeter


class ServedEngine(Engine):
    """Serves each gallery with that gallery's own models. The settings' profile is for new and re-indexed ones."""

    _keeps_gallery_profiles = True

    def __init__(
        self,
        settings: Settings,
        *,
        models: ModelSource,
        models_for: Callable[[Settings], ModelSource] | None = None,
        **dependencies: Any,
    ) -> None:
        self._registry = prometheus_client.CollectorRegistry()
        self._metrics = Metrics(self._counter, self._histogram)
        self._metrics.expect_searches()
        self._meter, self._shared = ModelMeter(self._metrics), list[SharedModels]()
        self._cache_bytes = settings.service.cache_bytes
        self._searches = _Queue("cascade", settings.service.cascade, self._metrics)
        self._adds = _Queue("ingestion", settings.service.ingestion, self._metrics)
        observed_for = (lambda settings: self._observed(models_for(settings))) if models_for else None
        super().__init__(settings, models=self._observed(models), models_for=observed_for, **dependencies)

    async def search(
        self,
        query: Query,
        video: Path | str | None = None,
        *,
        gallery: str = "default",
        on_ranking: OnRanking | None = None,
    ) -> SearchResult:
        with timing.timed("search"):
            async with self._searches.admit("search", query.deadline_ms) as waited:
                searching = super().search(less_the_wait(query, waited), video, gallery=gallery, on_ranking=on_ranking)
                return await self._metrics.search(gallery, searching)

    async def ingest(self, request: AddRequest) -> Added:
        async with self._adds.admit("add"):
            return await super().ingest(request)

    async def transcribe(self, video_id: str, *, gallery: str = "default") -> Transcribed:
        async with self._adds.admit("transcribe"):
            return await super().transcribe(video_id, gallery=gallery)

    @property
    def metrics(self) -> Metrics:
        return self._metrics

    async def metrics_page(self) -> str:
        self._meter.report()
        for shared in self._shared:
            self._metrics.caches("cascade", shared.caches)
        return prometheus_client.generate_latest(self._registry).decode()

    def _observed(self, models: ModelSource) -> ModelSource:
        metered = MeteredModels(models, self._meter)
        if not self._cache_bytes:
            return metered
        # Each profile has a cache of its own, so the role's name is enough to tell its models apart.
        self._shared.append(SharedModels(metered, self._cache_bytes, identity=lambda role: role))
        return self._shared[-1]

    # The names get the prefix that Ray gives them, so that one dashboard fits both kinds of server.
    def _counter(self, name: str, description: str, labels: Labels) -> Record:
        counter = prometheus_client.Counter(f"ray_{name}", description, labels, registry=self._registry)
        return lambda amount, /, **values: (counter.labels(**values) if values else counter).inc(amount)

    def _histogram(self, name: str, description: str, labels: Labels) -> Record:
        histogram = prometheus_client.Histogram(
            f"ray_{name}", description, labels, registry=self._registry, buckets=SECONDS
        )
        return lambda amount, /, **values: histogram.labels(**values).observe(amount)


class _Queue:
    """Admits calls as one replica of a deployment does: some run, some wait, and the rest are refused."""

    def __init__(self, name: str, size: Deployment, metrics: Metrics) -> None:
        self._name, self._metrics = name, metrics
        self._running, self._room = asyncio.Semaphore(size.concurrency), size.concurrency + size.queue
        metrics.expect_target(name)

    @asynccontextmanager
    async def admit(self, method: str, deadline_ms: int | None = None) -> AsyncIterator[float]:
        """Yields the seconds that the call has waited."""
        if not self._room:
            self._metrics.refused(1, target=self._name)
            raise OverloadedError(f"the queue of the {self._name} is full; try again shortly")
        self._room -= 1
        try:
            asked_at = time.monotonic()
            try:
                async with asyncio.timeout(deadline_ms and deadline_ms / 1000):
                    with timing.span(f"{self._name} queue", "waiting"):
                        await self._running.acquire()
            except TimeoutError:
                raise DeadlineError(WAITED_TOO_LONG) from None
            try:
                with self._metrics.call(self._name, method):
                    yield time.monotonic() - asked_at
            finally:
                self._running.release()
        finally:
            self._room += 1

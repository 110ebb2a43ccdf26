"""What stands behind the HTTP API on Ray."""

import asyncio
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from contextvars import Context
from pathlib import Path
from typing import Any, cast

from cascade.common.tasks import start
from cascade.engine import Engine
from cascade.errors import DeadlineError, OverloadedError
from cascade.gallery.writing.ingest import AddRequest
from cascade.queries import Query
from cascade.records import Added
from cascade.results import SearchResult
from serve.calls.remote import DeploymentClient
from serve.calls.uploads import Upload

# At the deadline the cascade itself answers, with the best ranking so far. This is the time left for that answer.
_GRACE_SECONDS = 5


class RayBackend:
    """Passes on whatever needs a model. The API replica's own engine does the rest."""

    def __init__(self, engine: Engine, remotes: Mapping[str, DeploymentClient]) -> None:
        self._engine, self._remotes = engine, remotes
        self._offers: dict[str, asyncio.Task[Any]] = {}

    def __getattr__(self, method: str) -> Any:
        return getattr(self._engine, method)

    async def search(
        self,
        query: Query,
        video: Path | None = None,
        *,
        gallery: str,
        on_ranking: Callable[[SearchResult], None] | None = None,
    ) -> SearchResult:
        cascade, args = self._remotes["cascade"], (query, Upload.of(video) if video else None, gallery, time.time())
        answer = cascade.stream(on_ranking, "search_in_stages", *args) if on_ranking else cascade.call("search", *args)
        try:
            async with asyncio.timeout(query.deadline_ms and query.deadline_ms / 1000 + _GRACE_SECONDS):
                return cast(SearchResult, await answer)
        except TimeoutError:
            raise DeadlineError("the deadline passed while the search waited its turn; allow more time") from None

    async def add(self, path: Path, video_id: str, **options: Any) -> Added:
        return cast(Added, await self._remotes["ingestion"].call("add", Upload.of(path), video_id, **options))

    async def add_found(self, addition: AddRequest) -> Added:
        return cast(Added, await self._remotes["ingestion"].call("add_found", addition))

    async def add_copy(self, sha256: str, video_id: str, **options: Any) -> Added:
        return cast(Added, await self._remotes["ingestion"].call("add_copy", sha256, video_id, **options))

    def offer(self, job: str) -> None:
        """If the call is lost, an ingestion replica finds the job at its next look."""
        if job not in self._offers:
            self._offers[job] = start(self._remotes["ingestion"].call("take", job), context=Context())
            self._offers[job].add_done_callback(lambda _: self._offers.pop(job))

    async def check(self) -> None:
        """The later stages are left out: without them a search still answers, marked as degraded."""
        for name in ("embedder", "cascade", "gallery"):
            self._remotes[name].require_replica()
        # A full queue is no reason to be taken out of service.
        with suppress(OverloadedError):
            await self._engine.check()

"""The engine that the HTTP API calls on Ray."""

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
from cascade.records import Added, Transcribed
from cascade.results import SearchResult
from cascade.settings import Settings
from serve.calls.remote import DeploymentClient
from serve.calls.uploads import Upload
from serve.deadlines import WAITED_TOO_LONG

# At the deadline the cascade itself answers, with the best ranking so far. This is the time left for that answer.
_GRACE_SECONDS = 5


class RayEngine(Engine):
    """The engine of an API replica. It passes whatever needs a model on to another deployment."""

    def __init__(self, settings: Settings, remotes: Mapping[str, DeploymentClient], **dependencies: Any) -> None:
        super().__init__(settings, **dependencies)
        self._remotes = remotes
        self._offers: dict[str, asyncio.Task[Any]] = {}

    async def search(
        self,
        query: Query,
        video: Path | str | None = None,
        *,
        gallery: str = "default",
        on_ranking: Callable[[SearchResult], None] | None = None,
    ) -> SearchResult:
        cascade, upload = self._remotes["cascade"], Upload.of(Path(video)) if video else None
        args = query, upload, gallery, time.time()
        answer = cascade.stream(on_ranking, "search_in_stages", *args) if on_ranking else cascade.call("search", *args)
        try:
            async with asyncio.timeout(query.deadline_ms and query.deadline_ms / 1000 + _GRACE_SECONDS):
                return cast(SearchResult, await answer)
        except TimeoutError:
            raise DeadlineError(WAITED_TOO_LONG) from None

    async def ingest(self, request: AddRequest) -> Added:
        # A file that is to be linked lies where every replica can read it. An upload may have to go to another node.
        upload = Upload.of(request.file.path) if request.file and not request.link else None
        return cast(Added, await self._remotes["ingestion"].call("add", request, upload))

    async def transcribe(self, video_id: str, *, gallery: str = "default") -> Transcribed:
        return cast(Transcribed, await self._remotes["ingestion"].call("transcribe", gallery, video_id))

    def offer(self, job: str) -> None:
        """Hands a job to an ingestion replica. If the call is lost, a replica finds the job when it next polls."""
        if job not in self._offers:
            self._offers[job] = start(self._remotes["ingestion"].call("take", job), context=Context())
            self._offers[job].add_done_callback(lambda _: self._offers.pop(job))

    async def check(self) -> None:
        """Checks what a search needs. Without a reranker or a generator it still answers, marked as degraded."""
        for name in ("embedder", "cascade", "gallery"):
            self._remotes[name].require_replica()
        # A full queue is no reason to be taken out of service.
        with suppress(OverloadedError):
            await super().check()

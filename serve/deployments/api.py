"""A replica of the HTTP API. It reads galleries itself, and passes searches and ingestion on."""

import asyncio
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, cast

from fastapi import FastAPI
from ray.serve.context import _get_global_client

from cascade.engine import Engine
from cascade.errors import DeadlineError, OverloadedError, SettingsError
from cascade.gallery.reports import Reindexed
from cascade.queries import Query
from cascade.records import Added
from cascade.results import SearchResult
from cascade.settings import Settings
from serve.api import create_app
from serve.deployments.engines import EngineReplica, Handles
from serve.deployments.remote import Remote
from serve.deployments.uploads import Upload
from serve.logs import RequestLog
from serve.metrics import cluster_metrics

# At the deadline the cascade itself answers, with the best ranking so far. This is the time left for that answer.
_GRACE_SECONDS = 5


class ApiReplica(EngineReplica):
    def __init__(self, args: dict[str, Any], handles: Handles, keyed: bool) -> None:
        super().__init__(args, handles)
        if keyed and not self.settings.api.has_keys:
            raise SettingsError("the API's node has no keys: set COVRAGE_API__WRITE_KEYS in its environment")
        self.settings.api.check_listening(_get_global_client().http_config.host)

    def __serve_build_asgi_app__(self) -> FastAPI:
        backend = RayBackend(self.settings, self.remotes, self.parts)
        ingest = partial(self.remotes["ingestion"].call, "ingest")
        app = create_app(self.settings, backend, ingest=ingest, metrics=cluster_metrics)
        app.add_middleware(RequestLog)
        return app


class RayBackend(Engine):
    def __init__(self, settings: Settings, remotes: Mapping[str, Remote], parts: Mapping[str, Any]) -> None:
        super().__init__(settings, **parts)
        self._remotes = remotes

    async def search(
        self,
        query: Query,
        video: Path | None = None,
        *,
        gallery: str = "default",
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

    async def reindex(self, gallery: str = "default") -> Reindexed:
        return cast(Reindexed, await self._remotes["ingestion"].call("reindex", gallery))

    async def check(self) -> None:
        """The later stages are left out: without them a search still answers, marked as degraded."""
        for name in ("embedder", "cascade", "gallery"):
            self._remotes[name].require_replica()
        # A full queue is no reason to be taken out of service.
        with suppress(OverloadedError):
            await super().check()

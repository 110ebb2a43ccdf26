"""A replica of the cascade."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Callable
from contextlib import nullcontext
from typing import Any

from cascade.engine import Engine
from cascade.errors import SettingsError
from cascade.queries import Query
from cascade.results import SearchResult
from cascade.settings import Settings
from serve.calls.answers import SharedModels
from serve.calls.lookahead import IdleLookahead
from serve.calls.pools import pool
from serve.calls.uploads import Upload
from serve.deployments import APP
from serve.deployments.arguments import public_args
from serve.deployments.engines import EngineReplica, Handles
from serve.deployments.replica import outcome_of
from serve.metrics import metrics

log = logging.getLogger(__name__)


class CascadeReplica(EngineReplica):
    def __init__(self, args: dict[str, Any], handles: Handles) -> None:
        super().__init__(args, handles)
        self._args, self._caches = args, {}
        if size := self.settings.service.cache_bytes:
            self.parts["models"] = shared = SharedModels(self.models, size, self.models.identity)
            self._caches = shared.caches
        self._use(self.settings)
        metrics().expect_searches()

    async def reconfigure(self, given: dict[str, Any]) -> None:
        """Takes `user_config`. Searches under way keep the engine that they began with."""
        if others := ", ".join(sorted(given.keys() - {"policy", "gates", "lookahead"})):
            raise SettingsError(f"user_config may hold only `policy`, `gates` and `lookahead`, not {others}")
        args = {**self._args, **given}
        if "lookahead" in args:
            args["service"] = {**args.get("service", {}), "lookahead": args.pop("lookahead")}
        self._use(Settings.load(**args))

    async def check_health(self) -> None:
        metrics().caches(self.name, self._caches)

    async def policy(self) -> str:
        return self.settings.policy_named().name

    async def deployed_settings(self) -> dict[str, Any]:
        return public_args(self.settings)

    async def search(
        self,
        query: Query,
        upload: Upload | None,
        gallery: str,
        sent_at: float,
        on_ranking: Callable[[SearchResult], None] | None = None,
    ) -> SearchResult:
        try:
            async with upload.here() if upload else nullcontext() as video:
                query = _less_the_wait(query, time.time() - sent_at)
                result = await self._engine.search(query, video, gallery=gallery, on_ranking=on_ranking)
        except BaseException as error:
            metrics().searches.inc(tags={"outcome": outcome_of(error)})
            raise
        metrics().searched(result.trace)
        # Edits and descriptions are the user's own, and stay out of the log.
        route = result.trace.model_dump(include={"policy", "bypassed", "pool", "decomposed", "degraded", "calls"})
        log.info("search", extra={"gallery": gallery, **route, "seconds": round(result.trace.seconds["total"], 4)})
        return result

    async def search_in_stages(self, *args: Any) -> AsyncIterator[tuple[bool, Any]]:
        """Each ranking as it comes, with whether it is the last."""
        rankings: asyncio.Queue[SearchResult | None] = asyncio.Queue()
        searching = asyncio.create_task(self.call("search", *args, rankings.put_nowait))
        searching.add_done_callback(lambda _: rankings.put_nowait(None))
        try:
            while ranking := await rankings.get():
                yield False, ranking
            yield True, searching.result()
        finally:
            searching.cancel()

    def _use(self, settings: Settings) -> None:
        sizes = settings.policy_named().page_size, settings.service.generator.concurrency
        lookahead = IdleLookahead(pool(APP, "reranker"), pool(APP, "generator"), *sizes)
        self.settings = settings
        self._engine = Engine(settings, **self.parts, lookahead=lookahead if settings.service.lookahead else None)


def _less_the_wait(query: Query, seconds: float) -> Query:
    """A deadline also counts the time in the queue, and that of an attempt whose replica died."""
    if query.deadline_ms is None:
        return query
    return query.model_copy(update={"deadline_ms": max(query.deadline_ms - round(1000 * max(seconds, 0)), 1)})

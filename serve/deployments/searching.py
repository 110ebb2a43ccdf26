"""A replica of the cascade."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable
from contextlib import nullcontext
from typing import Any

from cascade.common import timing
from cascade.common.updates import start_with_updates
from cascade.engine import Engine
from cascade.errors import SettingsError
from cascade.queries import Query
from cascade.results import SearchResult
from cascade.settings import Settings
from serve.calls.answers import SharedModels
from serve.calls.callers import Caller
from serve.calls.lookahead import IdleLookahead
from serve.calls.pools import pool
from serve.calls.uploads import Upload
from serve.deadlines import less_the_wait
from serve.deployments import APP
from serve.deployments.arguments import public_args
from serve.deployments.engines import EngineReplica, Handles
from serve.ray_metrics import metrics


class CascadeReplica(EngineReplica):
    def __init__(self, args: dict[str, Any], handles: Handles) -> None:
        super().__init__(args, handles)
        self._args, self._caches = args, {}
        if size := self.settings.service.cache_bytes:
            self.dependencies["models"] = shared = SharedModels(self.models, size, self.models.identity)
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
        async def searching() -> SearchResult:
            async with upload.here() if upload else nullcontext() as video:
                remaining = less_the_wait(query, time.time() - sent_at)
                return await self._engine.search(remaining, video, gallery=gallery, on_ranking=on_ranking)

        with timing.timed("search") as span:
            span.add_earlier_wait(time.time() - sent_at)
            return await metrics().search(gallery, searching())

    async def search_in_stages(self, caller: Caller, *args: Any) -> AsyncIterator[tuple[bool, Any]]:
        """Yields each ranking as it comes, after a flag that says whether it is the last."""

        async def search(on_ranking: Callable[[SearchResult], None]) -> Any:
            with self.span_for(caller, "search_in_stages"):
                return await self.call("search", *args, on_ranking)

        rankings: asyncio.Queue[SearchResult | None]
        searching, rankings = start_with_updates(search)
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
        self._engine = Engine(
            settings, **self.dependencies, lookahead=lookahead if settings.service.lookahead else None
        )

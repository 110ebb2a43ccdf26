"""An engine in this process, made to answer as the async client does."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator, Callable
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Any, Unpack

from cascade.common import tasks
from cascade.engine import Engine
from cascade.errors import InputError
from cascade.models.local import ModelSource
from cascade.queries import Query
from cascade.records import VideoPage
from cascade.results import SearchResult
from cascade.settings import Settings
from covrage.arguments import QueryFields, query_of
from covrage.client import File, whole_file
from covrage.messages import ServerInfo


@asynccontextmanager
async def open_local(settings: Settings, models: ModelSource | None) -> AsyncIterator["Local"]:
    async with Engine.open(settings, models) as engine:
        yield Local(engine, models)


class Local:
    """The engine answers whatever is not here."""

    def __init__(self, engine: Engine, models: ModelSource | None) -> None:
        self._engine = engine
        self.made_from = engine.settings, models

    def __getattr__(self, method: str) -> Any:
        return getattr(self._engine, method)

    async def search(
        self,
        query: Query | str | None = None,
        video: File | None = None,
        *,
        gallery: str = "default",
        video_url: str | None = None,
        on_ranking: Callable[[SearchResult], None] | None = None,
        **fields: Unpack[QueryFields],
    ) -> SearchResult:
        if video_url is not None:
            raise InputError("only a server fetches a `video_url`; here, give the source's path as `video`")
        return await self._engine.search(query_of(query, fields), video, gallery=gallery, on_ranking=on_ranking)

    async def stream(self, *args: Any, **options: Any) -> AsyncGenerator[SearchResult]:
        rankings: asyncio.Queue[SearchResult | None] = asyncio.Queue()
        search = tasks.start(self.search(*args, **options, on_ranking=rankings.put_nowait))
        search.add_done_callback(lambda _: rankings.put_nowait(None))
        try:
            while ranking := await rankings.get():
                yield ranking
            yield await search
        finally:
            search.cancel()

    async def videos(self, *, gallery: str = "default", after: str | None = None, limit: int = 100) -> VideoPage:
        return await self._engine.videos(gallery=gallery, after=after, limit=int(limit))

    async def download(
        self, video_id: str, destination: File, *, gallery: str = "default", playable: bool = False
    ) -> None:
        media = await self._engine.media(video_id, gallery=gallery, playable=playable)
        with whole_file(Path(destination)) as file:
            async for chunk in media.read():
                await asyncio.to_thread(file.write, chunk)

    async def info(self) -> ServerInfo:
        return ServerInfo.of(self._engine.settings, needs_key=False, scope="write", fetches=True)

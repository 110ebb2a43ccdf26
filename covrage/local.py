"""An engine in this process, made to answer as the async client does."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path
from typing import Any, NoReturn, Unpack

from cascade.common import tasks
from cascade.engine import Engine
from cascade.errors import InputError
from cascade.files.discovery import Found, fetched
from cascade.files.places import callers_fault
from cascade.jobs.import_plans import sources_of
from cascade.jobs.import_run import Means
from cascade.jobs.import_store import ImportStore, Item
from cascade.jobs.imports import Imports
from cascade.jobs.local import OwnPlaces, absolute, own_queue
from cascade.models.local import ModelSource
from cascade.queries import Query
from cascade.records import Added, VideoPage
from cascade.results import SearchResult
from cascade.settings import Settings
from cascade.storage.opening import open_store
from covrage.arguments import QueryFields, query_of
from covrage.client import File, import_request, whole_file
from covrage.messages import ImportSource, ImportStatus, ImportSummary, ServerInfo
from covrage.problems import type_of


@asynccontextmanager
async def open_local(settings: Settings, models: ModelSource | None) -> AsyncIterator["Local"]:
    async with Engine.open(settings, models) as engine:
        local = Local(engine, models)
        async with local.background.running():
            yield local


class Local:
    """The engine answers whatever is not here."""

    def __init__(self, engine: Engine, models: ModelSource | None) -> None:
        self._engine = engine
        self.made_from = engine.settings, models
        settings = engine.settings
        stored = ImportStore(open_store(settings), own_queue(settings))
        self.background = Imports(Means(settings, stored, OwnPlaces(settings), self._ingest, engine.check, type_of))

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

    async def videos(self, *, limit: int = 100, **options: Any) -> VideoPage:
        return await self._engine.videos(limit=int(limit), **options)

    async def download(
        self, video_id: str, destination: File, *, gallery: str = "default", playable: bool = False
    ) -> None:
        media = await self._engine.media(video_id, gallery=gallery, playable=playable)
        with whole_file(Path(destination)) as file:
            async for chunk in media.read():
                await asyncio.to_thread(file.write, chunk)

    async def drop(self, name: str) -> None:
        await self.background.cancel_into(name)
        await self._engine.drop(name)

    async def start_import(
        self, sources: Sequence[ImportSource | str], *, gallery: str = "default", replace: bool = False
    ) -> ImportStatus:
        request = import_request(sources, replace=replace)
        whole = [source.model_copy(update={"url": absolute(source.url)}) for source in sources_of(request)]
        return await self.background.start(gallery, request.model_copy(update={"sources": whole}))

    async def import_status(self, import_id: str) -> ImportStatus:
        return await self.background.status(import_id)

    async def wait_for_import(
        self, import_id: str, on_progress: Callable[[ImportStatus], None] | None = None
    ) -> ImportStatus:
        while not (status := await self.import_status(import_id)).finished:
            if on_progress:
                on_progress(status)
            await asyncio.sleep(0.2)
        return status

    async def cancel_import(self, import_id: str) -> ImportStatus:
        return await self.background.cancel(import_id)

    async def imports(self, limit: int = 20) -> list[ImportSummary]:
        if not 1 <= limit <= 100:
            raise InputError("limit must be from 1 to 100")
        return [ImportSummary(**dict(status)) for status in await self.background.newest(int(limit))]

    async def _ingest(self, item: Item) -> Added:
        async with AsyncExitStack() as held:
            with callers_fault():
                path = await held.enter_async_context(fetched(Found(item.id, item.place), self._engine.settings))
            return await self._engine.add(
                path, item.id, gallery=item.gallery, metadata=item.metadata, replace=item.replace, copy=True
            )

    async def links(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError("links lead to a server, so only covrage.Client signs them; here, use thumbnail or save_clip")

    async def info(self) -> ServerInfo:
        return ServerInfo.of(self._engine.settings, needs_key=False, scope="write", fetches=True)

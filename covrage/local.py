"""An engine in this process, made to answer as the async client does."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Collection, Sequence
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Any, NoReturn, Unpack, cast

from cascade.common import tasks
from cascade.engine import Engine
from cascade.errors import CovrageError, InputError
from cascade.jobs.executor import StepExecutor, here
from cascade.jobs.job_store import JobStore
from cascade.jobs.kinds.import_plans import sources_of
from cascade.jobs.local import OwnPlaces, absolute, own_queue
from cascade.jobs.manager import JobManager
from cascade.jobs.messages import GalleryJobKind, JobKind, JobStatus, JobSummary
from cascade.jobs.runner import Runner
from cascade.jobs.services import JobServices
from cascade.models.local import ModelSource
from cascade.queries import Query
from cascade.records import Reindexed, Repaired, VideoPage
from cascade.results import SearchResult
from cascade.settings import Settings
from cascade.storage.opening import open_store
from cascade.storage.store import RefusedWriteError
from covrage.arguments import QueryFields, query_of
from covrage.client import File, follow, import_request, job_kind, whole_file
from covrage.messages import ImportSource, ImportStatus, ImportSummary, ServerInfo
from covrage.problems import type_of


@asynccontextmanager
async def open_local(
    settings: Settings, models: ModelSource | None, resumes: Collection[JobKind] = ("import", "drop")
) -> AsyncIterator["Local"]:
    """A re-indexing or a repair goes on only when it is asked for again, as these settings may not be its own."""
    async with Engine.open(settings, models) as engine:
        local = Local(engine, models, resumes)
        async with local.runner.running():
            yield local


class Local:
    """The engine answers whatever is not here."""

    def __init__(self, engine: Engine, models: ModelSource | None, resumes: Collection[JobKind]) -> None:
        self._engine, settings = engine, engine.settings
        self.made_from = settings, models
        job_store, places = JobStore(open_store(settings), own_queue(settings)), OwnPlaces(settings)
        executor = StepExecutor(here(engine.parts_for, places), lambda: settings.api.import_concurrency)
        self.runner = Runner(
            JobServices(settings, job_store, places, engine.parts_for, executor, engine.check, type_of), resumes
        )
        self._job_manager = JobManager(settings, job_store, places, self.runner.take)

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
        try:
            await self._finish("drop", name)
        except RefusedWriteError:
            # A full disk has no room for a job, and this is how room is made.
            await self._engine.drop(name)

    async def repair(self, gallery: str = "default") -> Repaired:
        return cast(Repaired, await self._finish("repair", gallery))

    async def reindex(self, gallery: str = "default") -> Reindexed:
        return cast(Reindexed, await self._finish("reindex", gallery))

    async def start_job(self, kind: GalleryJobKind, gallery: str = "default") -> JobStatus:
        return await self._job_manager.start(job_kind(kind), gallery)

    async def job(self, job_id: str, *, gallery: str = "default") -> JobStatus:
        return await self._job_manager.job(gallery, job_id)

    async def cancel_job(self, job_id: str, *, gallery: str = "default") -> JobStatus:
        return await self._job_manager.cancel(gallery, job_id)

    async def jobs(self, gallery: str = "default") -> list[JobSummary]:
        return (await self._job_manager.jobs(gallery, 20)).jobs

    async def start_import(
        self,
        sources: Sequence[ImportSource | str],
        *,
        gallery: str = "default",
        replace: bool = False,
        link: bool = False,
        prune: bool = False,
    ) -> ImportStatus:
        request = import_request(sources, replace=replace, link=link, prune=prune)
        whole = [source.model_copy(update={"url": absolute(source.url)}) for source in sources_of(request)]
        return await self._job_manager.start_import(gallery, request.model_copy(update={"sources": whole}))

    async def import_status(self, import_id: str) -> ImportStatus:
        return await self._job_manager.import_status(import_id)

    async def wait_for_import(
        self, import_id: str, on_progress: Callable[[ImportStatus], None] | None = None
    ) -> ImportStatus:
        return await follow(lambda: self.import_status(import_id), on_progress)

    async def cancel_import(self, import_id: str) -> ImportStatus:
        return await self._job_manager.cancel_import(import_id)

    async def imports(self, limit: int = 20) -> list[ImportSummary]:
        if not 1 <= limit <= 100:
            raise InputError("limit must be from 1 to 100")
        return [ImportSummary(**dict(status)) for status in await self._job_manager.imports(int(limit))]

    async def _finish(self, kind: GalleryJobKind, gallery: str) -> object:
        """Ctrl-C cancels the job too."""
        job = await self._job_manager.start(kind, gallery)
        try:
            return await self._job_manager.outcome(job.id)
        except asyncio.CancelledError:
            await self.runner.leave(job.id)
            with suppress(CovrageError):
                await self._job_manager.cancel(gallery, job.id)
            raise

    async def links(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError("links lead to a server, so only covrage.Client signs them; here, use thumbnail or save_clip")

    async def info(self) -> ServerInfo:
        return ServerInfo.of(self._engine.settings, needs_key=False, scope="write", fetches=True)

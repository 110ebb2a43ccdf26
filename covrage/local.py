"""The interface in this process. This is the only place that wires an engine to the jobs."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Collection, Sequence
from contextlib import asynccontextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, cast

from pydantic import JsonValue

from cascade.common.tasks import terminating
from cascade.common.whole_file import whole_file
from cascade.engine import Engine
from cascade.errors import CovrageError, InputError
from cascade.footage import Frames, ViewName
from cascade.format.layout import thumbnail_key
from cascade.format.record_store import RecordStore
from cascade.gallery.dependencies import Dependencies
from cascade.gallery.searching.sources import StoredClip, find_clip
from cascade.gallery.writing.transcripts import remove_transcripts, set_transcript, transcripts_of
from cascade.jobs.executor import Places, StepExecutor, Task
from cascade.jobs.job_store import JobStore
from cascade.jobs.kinds.import_plans import sources_of
from cascade.jobs.local import OwnPlaces, absolute, own_queue
from cascade.jobs.manager import JobManager
from cascade.jobs.messages import GalleryJobKind, JobKind, JobStatus, JobSummary
from cascade.jobs.runner import Runner
from cascade.jobs.services import JobServices
from cascade.models.local import ModelSource
from cascade.queries import Query
from cascade.records import (
    Added,
    GalleryInfo,
    GalleryKeys,
    Original,
    Reindexed,
    Repaired,
    Transcribed,
    VideoInfo,
    VideoPage,
)
from cascade.results import SearchResult
from cascade.settings import Settings
from cascade.storage.opening import open_store
from cascade.storage.store import RefusedWriteError
from cascade.sync.destination import Destination, Metadata
from cascade.sync.local import LocalDestination
from cascade.transcripts import Transcript
from covrage.arguments import job_kind, transcript_of
from covrage.interface import File, Interface, OnRanking
from covrage.messages import ImportRequest, ImportStatus, ImportSummary, Links, ServerInfo
from covrage.notebook import OpenThumbnails, ReadThumbnail
from covrage.problems import type_of


@asynccontextmanager
async def open_local(
    settings: Settings, models: ModelSource | None = None, resumes: Collection[JobKind] = ("import", "drop")
) -> AsyncIterator["Local"]:
    """Opens the local data. Re-indexings and repairs are not resumed by default, as they may have other settings."""
    async with Engine.open(settings, models) as engine:
        local = Local(engine, settings)
        async with local.runner.running(resumes):
            yield local


@asynccontextmanager
async def _open_thumbnails(settings: Settings, gallery: str) -> AsyncIterator[ReadThumbnail]:
    """Reads the store alone, which any number of readers may."""
    records = RecordStore(open_store(settings))
    generation = await records.current(gallery)

    async def read(clip_id: str) -> bytes:
        record, number = await find_clip(records, generation, clip_id)
        return await records.store.get(thumbnail_key(StoredClip.of(generation, record, number or 0).key))

    yield read


def _refuse_url(video_url: str | None) -> None:
    if video_url is not None:
        raise InputError("only a server fetches a `video_url`; here, give the source's path as `video`")


class Local(Interface):
    """A server also uses `engine` and `job_manager`, for what only HTTP has, such as ranges of a video."""

    def __init__(
        self,
        engine: Engine,
        settings: Settings,
        *,
        allowed: Places | None = None,
        executor: StepExecutor | None = None,
        check_ready: Callable[[], Awaitable[None]] | None = None,
        offer: Callable[[str], None] | None = None,
    ) -> None:
        """The keywords are for servers.

        Imports read only what is `allowed`, and all the servers of a store share their jobs. On Ray, `offer` hands a
        job to an ingestion replica, whose `executor` spreads the steps, and whose `check_ready` tells an outage.
        """
        self.engine, self._settings, self._is_server = engine, settings, allowed is not None
        self._places = allowed or OwnPlaces(settings)
        job_store = JobStore(open_store(settings), "open" if allowed else own_queue(settings))
        executor = executor or StepExecutor(self.perform, lambda: settings.api.import_concurrency)
        ready = check_ready or self.check
        self.runner = Runner(JobServices(settings, job_store, self._places, self._deps_for, executor, ready, type_of))
        self.job_manager = JobManager(settings, job_store, self._places, offer or self.runner.take)

    async def perform(self, task: Task) -> Any:
        """Does one step of a job in this process."""
        return await task.do(await self._deps_for(task.gallery, reindexing=task.reindexing), self._places)

    async def _add(
        self, path: File, video_id: str, gallery: str, metadata: Metadata | None, replace: bool, copy: bool | None
    ) -> Added:
        copy = bool(copy)
        return await self.engine.add(path, video_id, gallery=gallery, metadata=metadata, replace=replace, copy=copy)

    async def video(self, video_id: str, *, gallery: str = "default") -> VideoInfo:
        return await self.engine.video(video_id, gallery=gallery)

    async def videos(
        self,
        *,
        gallery: str = "default",
        after: str | None = None,
        limit: int = 100,
        filter: dict[str, JsonValue] | None = None,
        name: str = "",
    ) -> VideoPage:
        return await self.engine.videos(gallery=gallery, after=after, limit=int(limit), filter=filter, name=name)

    async def metadata_keys(self, *, gallery: str = "default") -> GalleryKeys:
        return await self.engine.metadata_keys(gallery=gallery)

    async def update_metadata(self, video_id: str, metadata: Metadata | None, *, gallery: str = "default") -> VideoInfo:
        return await self.engine.update_metadata(video_id, metadata, gallery=gallery)

    async def transcripts(self, video_id: str, *, gallery: str = "default") -> list[Transcript]:
        return await transcripts_of(await self._deps_for(gallery), gallery, video_id)

    async def set_transcript(self, video_id: str, transcript: Transcript, *, gallery: str = "default") -> VideoInfo:
        return await set_transcript(await self._deps_for(gallery), gallery, video_id, transcript_of(transcript))

    async def remove_transcripts(
        self, video_id: str, *, gallery: str = "default", name: str | None = None
    ) -> VideoInfo:
        return await remove_transcripts(await self._deps_for(gallery), gallery, video_id, name)

    async def remove(self, video_id: str, *, gallery: str = "default") -> None:
        await self.engine.remove(video_id, gallery=gallery)

    async def galleries(self) -> list[GalleryInfo]:
        return await self.engine.galleries()

    async def gallery(self, name: str = "default") -> GalleryInfo:
        return await self.engine.gallery(name)

    async def drop(self, name: str) -> None:
        try:
            await self._finish("drop", name)
        except RefusedWriteError:
            # A full store has no room for a job, and dropping a gallery is how room is made.
            await self.engine.drop(name)

    async def repair(self, gallery: str = "default", *, check: bool = False) -> Repaired:
        return cast(Repaired, await self._finish("repair", gallery, check=bool(check)))

    async def reindex(self, gallery: str = "default") -> Reindexed:
        return cast(Reindexed, await self._finish("reindex", gallery))

    async def transcribe(self, gallery: str = "default", *, video_id: str | None = None) -> Transcribed:
        if video_id is not None:
            return await self.engine.transcribe(video_id, gallery=gallery)
        return cast(Transcribed, await self._finish("transcribe", gallery))

    async def thumbnail(self, clip_id: str, *, gallery: str = "default") -> bytes:
        return await self.engine.thumbnail(clip_id, gallery=gallery)

    async def links(self, ids: Sequence[str], *, gallery: str = "default", seconds: int = 900) -> Links:
        raise InputError(
            "links lead to a server: run `covrage serve`, and use covrage.Client or set COVRAGE_SERVER; "
            "without one, use thumbnail or save_clip"
        )

    async def frames(self, clip_id: str, stage: ViewName = "embed", *, gallery: str = "default") -> Frames:
        return await self.engine.frames(clip_id, stage, gallery=gallery)

    async def download(
        self, video_id: str, destination: File, *, gallery: str = "default", playable: bool = False
    ) -> None:
        media = await self.engine.media(video_id, gallery=gallery, playable=playable)
        with whole_file(Path(destination)) as file:
            async for chunk in media.read():
                await asyncio.to_thread(file.write, chunk)

    async def save_clip(
        self,
        clip_id: str,
        destination: File,
        *,
        gallery: str = "default",
        start: float | None = None,
        end: float | None = None,
    ) -> list[str]:
        return await self.engine.save_clip(clip_id, destination, gallery=gallery, start=start, end=end)

    async def original(self, video_id: str, *, gallery: str = "default") -> Original:
        return await self.engine.original(video_id, gallery=gallery)

    async def save_vectors(self, destination: File, *, gallery: str = "default") -> None:
        with whole_file(Path(destination)) as file:
            async for piece in self.engine.vectors(gallery):
                await asyncio.to_thread(file.write, piece)

    async def import_status(self, import_id: str) -> ImportStatus:
        return await self.job_manager.import_status(import_id)

    async def cancel_import(self, import_id: str) -> ImportStatus:
        return await self.job_manager.cancel_import(import_id)

    async def imports(self, limit: int = 20) -> list[ImportSummary]:
        if not 1 <= int(limit) <= 100:
            raise InputError("limit must be from 1 to 100")
        return [ImportSummary(**dict(status)) for status in await self.job_manager.imports(int(limit))]

    async def start_job(self, kind: GalleryJobKind, gallery: str = "default", *, check: bool = False) -> JobStatus:
        return await self.job_manager.start(job_kind(kind, check), gallery, check=bool(check))

    async def job(self, job_id: str, *, gallery: str = "default") -> JobStatus:
        return await self.job_manager.job(gallery, job_id)

    async def cancel_job(self, job_id: str, *, gallery: str = "default") -> JobStatus:
        return await self.job_manager.cancel(gallery, job_id)

    async def jobs(self, gallery: str = "default") -> list[JobSummary]:
        return (await self.job_manager.jobs(gallery, 20)).jobs

    async def info(self) -> ServerInfo:
        return ServerInfo.of(self._settings, needs_key=False, scope="write", fetches=True)

    async def check(self) -> None:
        await self.engine.check()

    async def _search(
        self, query: Query, video: File | None, gallery: str, video_url: str | None, on_ranking: OnRanking | None
    ) -> SearchResult:
        _refuse_url(video_url)
        return await self.engine.search(query, video, gallery=gallery, on_ranking=on_ranking)

    def _matches(
        self, query: Query, video: File | None, gallery: str, video_url: str | None
    ) -> AsyncGenerator[SearchResult]:
        _refuse_url(video_url)
        return self.engine.matches(query, video, gallery=gallery)

    def _thumbnails(self, gallery: str) -> OpenThumbnails:
        return partial(_open_thumbnails, self._settings, gallery)

    async def _destination(self, gallery: str, copy: bool) -> tuple[Destination, Settings]:
        return LocalDestination.of(await self._deps_for(gallery), gallery, copies=copy), self._settings

    async def _start_import(self, gallery: str, request: ImportRequest) -> ImportStatus:
        if not self._is_server:
            sources = [source.model_copy(update={"url": absolute(source.url)}) for source in sources_of(request)]
            request = request.model_copy(update={"sources": sources})
        return await self.job_manager.start_import(gallery, request)

    async def _deps_for(self, gallery: str, *, reindexing: bool = False) -> Dependencies:
        return await self.engine.dependencies(gallery, reindexing=reindexing)

    async def _finish(self, kind: GalleryJobKind, gallery: str, *, check: bool = False) -> object:
        """Runs a job to its end. Ctrl-C cancels it too, while a server's job outlives the request that started it."""
        job = await self.job_manager.start(kind, gallery, check=check)
        try:
            return await self.job_manager.outcome(job.id)
        except asyncio.CancelledError:
            if not self._is_server and not terminating.is_set():
                await self.runner.leave(job.id)
                with suppress(CovrageError):
                    await self.job_manager.cancel(gallery, job.id)
            raise

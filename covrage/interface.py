"""The one interface to galleries, as async methods and as blocking ones.

`local.py` implements it in this process, and `client.py` over HTTP. The command line and the API call it too.
"""

import asyncio
import logging
import os
from abc import ABC, abstractmethod
from collections.abc import AsyncGenerator, Callable, Iterable, Mapping, Sequence
from contextlib import aclosing
from functools import partial
from pathlib import Path
from typing import Self, Unpack

from pydantic import JsonValue

from cascade.common.updates import start_with_updates
from cascade.errors import InputError, SettingsError
from cascade.files.discovery import SourceFile, as_id, fetched, sidecars_beside
from cascade.files.sidecar_files import SidecarFile, Sidecars
from cascade.footage import Frames, ViewName
from cascade.format.names import check_gallery
from cascade.jobs.messages import GalleryJobKind, JobStatus, JobSummary
from cascade.queries import Query
from cascade.records import (
    Added,
    GalleryInfo,
    GalleryKeys,
    Indexed,
    Original,
    Reindexed,
    Repaired,
    Transcribed,
    VideoInfo,
    VideoPage,
)
from cascade.results import Hit, SearchResult
from cascade.settings import Settings
from cascade.sync.destination import Destination, Metadata
from cascade.sync.sidecars import attach_beside, transcribing
from cascade.transcripts import Transcript
from covrage.arguments import QueryFields, check_methods, import_request, listed, query_of
from covrage.background import Background, blocking, blocking_stream
from covrage.batch import Asked, Outcome, Search, listed_queries, outcomes
from covrage.export.messages import Exported
from covrage.export.picks import Picks
from covrage.messages import ImportRequest, ImportSource, ImportStatus, ImportSummary, Links, ServerInfo
from covrage.notebook import OpenThumbnails, as_html

log = logging.getLogger(__name__)

File = Path | str
OnRanking = Callable[[SearchResult], None]


class Interface(ABC):
    def __init_subclass__(cls) -> None:
        check_methods(cls)

    async def search(
        self,
        query: Query | str | None = None,
        video: File | None = None,
        *,
        gallery: str = "default",
        video_url: str | None = None,
        on_ranking: OnRanking | None = None,
        **fields: Unpack[QueryFields],
    ) -> SearchResult:
        """The final ranking for an edit or a `Query`, whose fields may also be given as keywords.

        `video` is a source from outside the gallery. `on_ranking` is given each earlier ranking.
        """
        result = await self._search(query_of(query, fields), video, gallery, video_url, on_ranking)
        return result._show_with(partial(as_html, self._thumbnails(gallery)))

    async def search_many(
        self,
        queries: Iterable[Asked],
        *,
        gallery: str = "default",
        concurrency: int = 16,
        on_progress: Callable[[int], None] | None = None,
    ) -> list[Outcome]:
        """Runs several searches at once, and returns their results in order. One that fails has its error there.

        Each query is an edit, a `Query`, or a dict of the keywords of `search`, such as a data frame's row.
        `on_progress` is given the number of queries that are done.
        """

        async def search(asked: Asked) -> SearchResult:
            query, video, video_url = Search.of(asked)
            return await self.search(query, video, gallery=gallery, video_url=video_url)

        answers = outcomes(search, listed_queries(queries), concurrency)
        # A missing gallery or a wrong key is no fault of any one query.
        await self.gallery(gallery)
        done = []
        async with aclosing(answers):
            async for answer in answers:
                done.append(answer)
                if on_progress:
                    on_progress(len(done))
        return done

    async def matches(
        self,
        query: Query | str | None = None,
        video: File | None = None,
        *,
        gallery: str = "default",
        video_url: str | None = None,
        **fields: Unpack[QueryFields],
    ) -> AsyncGenerator[Hit]:
        """Every clip whose similarity is at least `min_similarity`, best first, however many. No later stage runs."""
        async with aclosing(self._matches(query_of(query, fields), video, gallery, video_url)) as pages:
            async for page in pages:
                for warning in page.warnings:
                    log.warning("%s", warning)
                for hit in page.results:
                    yield hit

    @abstractmethod
    async def save_vectors(self, destination: File, *, gallery: str = "default") -> None:
        """Writes each clip's `id`, `video`, `start`, `end` and `vector` as a Parquet file, whole or not at all."""

    async def stream(
        self,
        query: Query | str | None = None,
        video: File | None = None,
        *,
        gallery: str = "default",
        video_url: str | None = None,
        **fields: Unpack[QueryFields],
    ) -> AsyncGenerator[SearchResult]:
        """Each ranking as it comes, ending with the final one. Closing this stops the work."""
        search, rankings = start_with_updates(partial(self._search, query_of(query, fields), video, gallery, video_url))
        try:
            while ranking := await rankings.get():
                yield ranking
            yield (await search)._show_with(partial(as_html, self._thumbnails(gallery)))
        finally:
            search.cancel()
            await asyncio.wait([search])

    async def add(
        self,
        path: File,
        video_id: str,
        *,
        gallery: str = "default",
        metadata: Metadata | None = None,
        replace: bool = False,
        copy: bool | None = None,
        transcribe: bool = False,
    ) -> Added:
        """Returns once the video is searchable. Without `metadata`, what is stored is kept.

        Local data links to the file, unless `copy` is set. A server always stores a copy.
        Subtitle files beside it are read too. `transcribe` recognises the speech, if the video has no subtitles.
        """
        added = await self._add(path, video_id, gallery, metadata, replace, copy)
        if sidecars := await asyncio.to_thread(sidecars_beside, os.fspath(path)):
            destination, settings = await self._destination(gallery, False)
            added = await attach_beside(destination, added, sidecars, partial(fetched, settings=settings))
        if transcribe and not added.video.transcripts:
            with transcribing(video_id):
                await self.transcribe(gallery, video_id=video_id)
            added.video = await self.video(video_id, gallery=gallery)
        return added

    async def index(
        self,
        places: File | Sequence[File],
        *,
        gallery: str = "default",
        metadata: Metadata | File | None = None,
        locale: str | None = None,
        replace: bool = False,
        copy: bool = False,
        prune: bool = False,
        exclude: Sequence[str] = (),
        prefix: str = "",
        rehash: bool = False,
        photos: bool = False,
        transcribe: bool = False,
        concurrency: int = 4,
        on_progress: Callable[[Indexed], None] | None = None,
        is_ready: Callable[[SourceFile], bool] | None = None,
    ) -> Indexed:
        """Adds the videos in files, folders and bucket prefixes that this machine can read, as `covrage index` does.

        `metadata` is a table with a row for each video, or a dict for all of them. A file that fails is in the report's
        `failed`, and does not stop the others. `on_progress` is given the report so far, whenever it changes.
        `photos` also takes the stills in folders. A file for which `is_ready` is false is left for a later run.
        `transcribe` recognises the speech of the videos that have no subtitles.
        """
        from cascade.sync.indexing import Indexing, Options

        check_gallery(gallery)
        if concurrency < 1:
            raise InputError("concurrency must be 1 or more")
        given = metadata if metadata is None or isinstance(metadata, Mapping) else Path(metadata).expanduser()
        options = Options(
            replace, prune, rehash, listed(exclude), prefix, concurrency, given, locale, photos, is_ready, transcribe
        )
        destination, settings = await self._destination(gallery, copy)
        indexing = Indexing(destination, settings, options, on_progress or (lambda report: None))
        try:
            return await indexing.run([os.fspath(place) for place in listed(places)])
        except ModuleNotFoundError as error:
            raise SettingsError(
                f"buckets and tables need the whole of covrage, and {error.name} is not installed"
            ) from None

    @abstractmethod
    async def video(self, video_id: str, *, gallery: str = "default") -> VideoInfo:
        """Returns a video's record, with its clips."""

    @abstractmethod
    async def videos(
        self,
        *,
        gallery: str = "default",
        after: str | None = None,
        limit: int = 100,
        filter: dict[str, JsonValue] | None = None,
        name: str = "",
    ) -> VideoPage:
        """A page of videos, in the order of their ids. An id must hold each word of `name`, in any case and accents."""

    @abstractmethod
    async def metadata_keys(self, *, gallery: str = "default") -> GalleryKeys:
        """The keys that a filter can use, with their common values."""

    @abstractmethod
    async def update_metadata(self, video_id: str, metadata: Metadata | None, *, gallery: str = "default") -> VideoInfo:
        """Merges `metadata` into what the video has. A None removes its key, and None alone removes them all."""

    @abstractmethod
    async def transcripts(self, video_id: str, *, gallery: str = "default") -> list[Transcript]:
        """What is said in a video: a transcript for each of its subtitle files and tracks, or what a model heard."""

    @abstractmethod
    async def set_transcript(self, video_id: str, transcript: Transcript, *, gallery: str = "default") -> VideoInfo:
        """Stores a transcript, in place of any of the same origin and name. No picture is embedded again."""

    async def add_subtitles(self, video_id: str, path: File, *, gallery: str = "default") -> VideoInfo:
        """Gives a video the words of a SubRip, WebVTT or SubStation file, in place of any from a file of that name."""
        file = await asyncio.to_thread(SidecarFile.read, Path(path), as_id(Path(path).name))
        destination, _ = await self._destination(gallery, False)
        return (await destination.attach(Sidecars(id=video_id, files=[file]))).video

    @abstractmethod
    async def remove_transcripts(
        self, video_id: str, *, gallery: str = "default", name: str | None = None
    ) -> VideoInfo:
        """Removes a video's transcripts, or only those with this name."""

    @abstractmethod
    async def remove(self, video_id: str, *, gallery: str = "default") -> None:
        """Removes a video from the gallery. A linked original stays where it is."""

    @abstractmethod
    async def galleries(self) -> list[GalleryInfo]:
        """Lists the galleries, by name."""

    @abstractmethod
    async def gallery(self, name: str = "default") -> GalleryInfo:
        """Returns a gallery's profile and counts."""

    @abstractmethod
    async def drop(self, name: str) -> None:
        """Deletes a gallery with all that it stores."""

    @abstractmethod
    async def repair(self, gallery: str = "default", *, check: bool = False) -> Repaired:
        """Makes Milvus agree with the store, reports missing files, and deletes orphaned ones. It needs no model.

        `check` also reads every stored file, and embeds each damaged video again if its original is whole.
        """

    @abstractmethod
    async def reindex(self, gallery: str = "default") -> Reindexed:
        """Embeds every video again. An interrupted run goes on where it stopped."""

    @abstractmethod
    async def transcribe(self, gallery: str = "default", *, video_id: str | None = None) -> Transcribed:
        """Recognises the speech of the videos that have no words, or of one. An interrupted run goes on from there."""

    @abstractmethod
    async def thumbnail(self, clip_id: str, *, gallery: str = "default") -> bytes:
        """Returns a clip's thumbnail, as a JPEG."""

    @abstractmethod
    async def links(self, ids: Sequence[str], *, gallery: str = "default", seconds: int = 900) -> Links:
        """For each clip, URLs that a page can show for a while without a key. Only a server has them."""

    @abstractmethod
    async def frames(self, clip_id: str, stage: ViewName = "embed", *, gallery: str = "default") -> Frames:
        """The exact pixels that a stage sees."""

    @abstractmethod
    async def download(
        self, video_id: str, destination: File, *, gallery: str = "default", playable: bool = False
    ) -> None:
        """Saves the original, or the copy that browsers play. The file appears whole or not at all."""

    @abstractmethod
    async def save_clip(
        self,
        clip_id: str,
        destination: File,
        *,
        gallery: str = "default",
        start: float | None = None,
        end: float | None = None,
    ) -> list[str]:
        """Writes a clip as an MP4, whole or not at all. `start` and `end` go with a video's id.

        Returns warnings of what the clip lacks, such as damaged frames or a 360° projection.
        """

    @abstractmethod
    async def original(self, video_id: str, *, gallery: str = "default") -> Original:
        """Where a video's file is, with its frame rate and timecode."""

    async def export(
        self,
        picks: Picks,
        *,
        gallery: str = "default",
        save: File | None = None,
        timeline: File | None = None,
        append: bool = False,
        name: str = "",
        media_folder: File = "",
        on_progress: Callable[[Exported], None] | None = None,
    ) -> Exported:
        """Writes picks as clips in the folder `save`, and as a `timeline` that ends in .otio, .xml or .edl.

        `picks` are ids, `Pick`s or hits, or a search's result. No file is overwritten, and `append` adds to a timeline.
        A pick that fails is in the report's `failed`. `on_progress` is given the report after each saved clip.
        `name` is a new timeline's title. With `media_folder`, it points at the videos' ids below that folder.
        """
        from covrage.export.exporting import Export

        folder, file = (Path(it).expanduser().absolute() if it else None for it in (save, timeline))
        progress = on_progress or (lambda report: None)
        return await Export(self, gallery).run(picks, folder, file, append, name, os.fspath(media_folder), progress)

    async def start_import(
        self,
        sources: Sequence[ImportSource | str],
        *,
        gallery: str = "default",
        replace: bool = False,
        link: bool = False,
        prune: bool = False,
        exclude: Sequence[str] = (),
        rehash: bool = False,
        photos: bool = False,
        transcribe: bool = False,
    ) -> ImportStatus:
        """Starts a job that syncs folders as `index` does, but stores copies unless `link` is set.

        A server reads its own folders, and also URLs.
        """
        options = {"replace": replace, "link": link, "prune": prune, "exclude": listed(exclude), "rehash": rehash}
        options |= {"photos": photos, "transcribe": transcribe}
        request = await asyncio.to_thread(import_request, listed(sources), options)
        return await self._start_import(gallery, request)

    @abstractmethod
    async def import_status(self, import_id: str) -> ImportStatus:
        """Returns an import's progress, and the files that have failed."""

    async def wait_for_import(
        self, import_id: str, on_progress: Callable[[ImportStatus], None] | None = None
    ) -> ImportStatus:
        """Returns an import's last status, once it has ended. `on_progress` is given the earlier ones."""
        while not (status := await self.import_status(import_id)).finished:
            if on_progress:
                on_progress(status)
            await asyncio.sleep(0.5)
        return status

    @abstractmethod
    async def cancel_import(self, import_id: str) -> ImportStatus:
        """Stops an import. The videos added so far stay."""

    @abstractmethod
    async def imports(self, limit: int = 20) -> list[ImportSummary]:
        """Lists the latest imports, the newest first."""

    @abstractmethod
    async def start_job(self, kind: GalleryJobKind, gallery: str = "default", *, check: bool = False) -> JobStatus:
        """Starts what `reindex`, `repair`, `transcribe` or `drop` does, without waiting. `check` goes with `repair`."""

    @abstractmethod
    async def job(self, job_id: str, *, gallery: str = "default") -> JobStatus:
        """Returns a job's progress, and its report once it is done."""

    @abstractmethod
    async def cancel_job(self, job_id: str, *, gallery: str = "default") -> JobStatus:
        """Stops a job. What it has done stays done."""

    @abstractmethod
    async def jobs(self, gallery: str = "default") -> list[JobSummary]:
        """Lists a gallery's newest 20 jobs and any older job that is unfinished, the newest first."""

    @abstractmethod
    async def info(self) -> ServerInfo:
        """Returns the version, the profile, the limits and what the caller may do."""

    @abstractmethod
    async def check(self) -> None:
        """Raises at once unless a search would work."""

    @abstractmethod
    async def _add(
        self, path: File, video_id: str, gallery: str, metadata: Metadata | None, replace: bool, copy: bool | None
    ) -> Added: ...

    @abstractmethod
    async def _search(
        self, query: Query, video: File | None, gallery: str, video_url: str | None, on_ranking: OnRanking | None
    ) -> SearchResult: ...

    @abstractmethod
    def _matches(
        self, query: Query, video: File | None, gallery: str, video_url: str | None
    ) -> AsyncGenerator[SearchResult]: ...

    @abstractmethod
    def _thumbnails(self, gallery: str) -> OpenThumbnails: ...

    @abstractmethod
    async def _destination(self, gallery: str, copy: bool) -> tuple[Destination, Settings]:
        """The gallery for `index` to fill, and the settings with which this machine reads folders and buckets."""

    @abstractmethod
    async def _start_import(self, gallery: str, request: ImportRequest) -> ImportStatus: ...


check_methods(Interface)


class BlockingInterface:
    """The same methods for code that is not async. It is safe to share between threads, and works in a notebook."""

    _background: Background

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._background.close()

    stream = blocking_stream(Interface.stream)
    search = blocking(Interface.search)
    search_many = blocking(Interface.search_many)
    matches = blocking_stream(Interface.matches)
    save_vectors = blocking(Interface.save_vectors)
    add = blocking(Interface.add)
    index = blocking(Interface.index)
    video = blocking(Interface.video)
    videos = blocking(Interface.videos)
    metadata_keys = blocking(Interface.metadata_keys)
    update_metadata = blocking(Interface.update_metadata)
    transcripts = blocking(Interface.transcripts)
    set_transcript = blocking(Interface.set_transcript)
    add_subtitles = blocking(Interface.add_subtitles)
    remove_transcripts = blocking(Interface.remove_transcripts)
    remove = blocking(Interface.remove)
    galleries = blocking(Interface.galleries)
    gallery = blocking(Interface.gallery)
    drop = blocking(Interface.drop)
    repair = blocking(Interface.repair)
    reindex = blocking(Interface.reindex)
    transcribe = blocking(Interface.transcribe)
    thumbnail = blocking(Interface.thumbnail)
    links = blocking(Interface.links)
    frames = blocking(Interface.frames)
    download = blocking(Interface.download)
    save_clip = blocking(Interface.save_clip)
    original = blocking(Interface.original)
    export = blocking(Interface.export)
    start_import = blocking(Interface.start_import)
    import_status = blocking(Interface.import_status)
    wait_for_import = blocking(Interface.wait_for_import)
    cancel_import = blocking(Interface.cancel_import)
    imports = blocking(Interface.imports)
    start_job = blocking(Interface.start_job)
    job = blocking(Interface.job)
    cancel_job = blocking(Interface.cancel_job)
    jobs = blocking(Interface.jobs)
    info = blocking(Interface.info)
    check = blocking(Interface.check)

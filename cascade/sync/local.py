"""A gallery that sees the same files and buckets as this process, and so can link to them."""

import asyncio
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol, Self

from cascade.common.urls import WEB_SCHEMES
from cascade.errors import DamageError, NotFoundError, StorageError
from cascade.files.discovery import SourceFile
from cascade.files.links import file_link, is_gone, path_of
from cascade.files.places import scheme_of
from cascade.files.sidecar_files import Sidecars
from cascade.files.video_file import VideoFile
from cascade.format.layout import Link, Origin, Record
from cascade.format.origins import Known, KnownPage, Lookup
from cascade.format.record_store import RecordStore
from cascade.gallery import browsing
from cascade.gallery.dependencies import Dependencies
from cascade.gallery.transcribing import transcribe_video
from cascade.gallery.writing import ingest
from cascade.gallery.writing.sidecars import attach
from cascade.records import Added
from cascade.settings import Settings
from cascade.settings.limits import SizeLimit
from cascade.storage.store import is_bucket
from cascade.sync.destination import MOVED, FileToAdd
from cascade.video.scans import INCOMPLETE


class GalleryWriter(Protocol):
    """The calls that need Milvus, which another process may hold."""

    async def known(self, gallery: str, lookup: Lookup) -> KnownPage: ...

    async def add(self, request: ingest.AddRequest) -> Added: ...

    async def attach(self, gallery: str, sidecars: Sidecars) -> Added: ...

    async def transcribe(self, gallery: str, video_id: str) -> bool: ...

    async def remove(self, gallery: str, video_id: str) -> None: ...


@dataclass(frozen=True)
class _InProcess:
    deps: Dependencies

    async def known(self, gallery: str, lookup: Lookup) -> KnownPage:
        return await browsing.known(self.deps, gallery, lookup)

    async def add(self, request: ingest.AddRequest) -> Added:
        return await ingest.add(self.deps, request)

    async def attach(self, gallery: str, sidecars: Sidecars) -> Added:
        return await attach(self.deps, gallery, sidecars)

    async def transcribe(self, gallery: str, video_id: str) -> bool:
        return bool((await transcribe_video(self.deps, gallery, video_id)).transcribed)

    async def remove(self, gallery: str, video_id: str) -> None:
        await ingest.remove(self.deps, gallery, video_id)


@dataclass
class LocalDestination:
    settings: Settings
    records: RecordStore
    writer: GalleryWriter
    gallery: str
    copies: bool

    @classmethod
    def of(cls, deps: Dependencies, gallery: str, *, copies: bool) -> Self:
        return cls(deps.settings, deps.record_store, _InProcess(deps), gallery, copies)

    def place(self, uri: str) -> str:
        return uri

    def size_limit(self, found: SourceFile) -> SizeLimit:
        return ingest.size_limit(self.settings.limits, None if self.copies else Link(place=found.place))

    async def known(self, lookup: Lookup) -> KnownPage:
        return await self.writer.known(self.gallery, lookup)

    async def stored(self, video_id: str) -> Known | None:
        """Returns the video that has this id now. This reads one record, whereas `known` asks Milvus."""
        if not (record := await self._record(video_id)):
            return None
        origin = record.found_at()
        facts = record.model_dump(include={"id", "sha256", "size", "metadata"})
        facts |= {"sidecars": record.sidecars, "has_words": record.words is not None}
        return Known(**facts, place=origin.place, stamp=origin.stamp, linked=record.link is not None)

    async def add(self, request: FileToAdd, file: VideoFile | None) -> Added:
        link = _link_to(request.found)
        return await self.writer.add(
            ingest.AddRequest(
                gallery=self.gallery,
                video=request.id,
                file=file,
                sha256=request.sha256,
                link=None if self.copies or request.copy else link,
                metadata=request.metadata,
                replace=request.replace,
                origin=link.origin() if link else None,
                scan_again=request.scan_again,
            )
        )

    async def attach(self, sidecars: Sidecars) -> Added:
        return await self.writer.attach(self.gallery, sidecars)

    async def transcribe(self, video_id: str) -> bool:
        return await self.writer.transcribe(self.gallery, video_id)

    async def is_gone(self, video: Known) -> bool | None:
        if is_bucket(video.place):
            try:
                return await self._size_and_stamp(video.place) is None
            except StorageError:
                return None
        if not video.place.startswith("file:"):
            return None
        record = await self._record(video.id)
        return await asyncio.to_thread(is_gone, record.link if record and record.link else Link(place=video.place))

    async def has_changed(self, video: Known) -> bool | None:
        if is_bucket(video.place) or video.place.startswith("file:"):
            with suppress(OSError, StorageError):
                return await self._size_and_stamp(video.place) not in (None, (video.size, video.stamp))
        return None

    async def was_incomplete(self, video: Known) -> bool:
        record = await self._record(video.id)
        return bool(record and record.link and any(warning.startswith(INCOMPLETE) for warning in record.warnings))

    async def mark_moved(self, video: Known) -> None:
        origin = Origin(place=video.place, stamp=MOVED)
        await self.writer.add(ingest.AddRequest(self.gallery, video.id, None, video.sha256, None, None, False, origin))

    async def discard(self, video: Known) -> None:
        with suppress(NotFoundError):
            await self.writer.remove(self.gallery, video.id)

    async def remove(self, video: Known) -> bool:
        now = await self.stored(video.id)
        if now and now.linked and now.place == video.place:
            with suppress(NotFoundError):
                await self.writer.remove(self.gallery, video.id)
                return True
        return False

    async def _record(self, video_id: str) -> Record | None:
        try:
            generation = await self.records.current_shared(self.gallery)
        except NotFoundError:
            return None
        # Adding the video reports a damaged record, and pruning leaves it alone.
        with suppress(DamageError):
            return (await self.records.entry(generation, video_id)).record
        return None

    async def _size_and_stamp(self, place: str) -> tuple[int, str] | None:
        """Returns None if there is no such object."""
        if not is_bucket(place):
            status = await asyncio.to_thread(path_of(place).stat)
            return status.st_size, str(status.st_mtime_ns)
        from cascade.storage.bucket import open_object

        bucket, key = open_object(place, self.settings.store)
        try:
            size, etag = await bucket.facts(key)
        except NotFoundError:
            return None
        return size, str(etag)


def _link_to(found: SourceFile) -> Link | None:
    """Returns None for a web address, which is never stored because it may hold a signature."""
    if scheme_of(found.place) in WEB_SCHEMES:
        return None
    if is_bucket(found.place):
        return Link(place=found.place, etag=found.etag)
    return file_link(Path(found.place), found.modified)

"""A gallery on this machine, as `index` fills it."""

import asyncio
from abc import ABC, abstractmethod
from contextlib import suppress
from pathlib import Path

from cascade.errors import NotFoundError
from cascade.files.discovery import SourceFile
from cascade.files.links import file_link, is_gone
from cascade.files.video_file import VideoFile
from cascade.format.layout import Link
from cascade.format.origins import Known, KnownPage, Lookup
from cascade.format.record_store import RecordStore
from cascade.gallery import browsing
from cascade.gallery.dependencies import Dependencies
from cascade.gallery.writing import ingest
from cascade.records import Added
from cascade.settings.limits import Limits
from cascade.storage.store import is_bucket
from cascade.sync.destination import FileToAdd


class Linking(ABC):
    """A gallery that sees the same files as this process does."""

    def __init__(self, limits: Limits, records: RecordStore, gallery: str, copies: bool) -> None:
        self._limits, self._records, self._gallery, self.copies = limits, records, gallery, copies

    @abstractmethod
    async def known(self, lookup: Lookup) -> KnownPage: ...

    @abstractmethod
    async def _add(self, addition: ingest.AddRequest) -> Added: ...

    @abstractmethod
    async def _remove(self, video: str) -> None: ...

    def place(self, uri: str) -> str:
        return uri

    def size_limit(self, found: SourceFile) -> int:
        return ingest.size_limit(self._limits, None if self.copies else Link(place=found.place))

    async def add(self, offer: FileToAdd, file: VideoFile | None) -> Added:
        found = offer.found
        if is_bucket(found.place):
            link = Link(place=found.place, etag=found.etag)
        else:
            link = file_link(Path(found.place), found.modified)
        addition = ingest.AddRequest(
            gallery=self._gallery,
            video=offer.id,
            file=file,
            sha256=offer.sha256,
            link=None if self.copies else link,
            metadata=offer.metadata,
            replace=offer.replace,
            origin=link.origin(),
            scan_again=offer.scan_again,
        )
        return await self._add(addition)

    async def is_gone(self, video: Known) -> bool | None:
        if not video.place.startswith("file:"):
            return None
        return await asyncio.to_thread(is_gone, await self._link(video) or Link(place=video.place))

    async def remove(self, video: Known) -> bool:
        if (link := await self._link(video)) and link.origin().place == video.place:
            with suppress(NotFoundError):
                await self._remove(video.id)
                return True
        return False

    async def _link(self, video: Known) -> Link | None:
        records = self._records
        record = (await records.entry(await records.current(self._gallery), video.id)).record
        return record.link if record else None


class LocalDestination(Linking):
    def __init__(self, deps: Dependencies, gallery: str, copies: bool) -> None:
        super().__init__(deps.settings.limits, deps.record_store, gallery, copies)
        self._deps = deps

    async def known(self, lookup: Lookup) -> KnownPage:
        return await browsing.known(self._deps, self._gallery, lookup)

    async def _add(self, addition: ingest.AddRequest) -> Added:
        return await ingest.add(self._deps, addition)

    async def _remove(self, video: str) -> None:
        await ingest.remove(self._deps, self._gallery, video)

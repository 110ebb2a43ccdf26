"""A command beside `covrage serve`. The two see the same files, so `index` links them and uploads nothing."""

from dataclasses import replace
from typing import Self

from pydantic import JsonValue

from cascade.common.schema import Strict
from cascade.files.links import path_of, uri_of
from cascade.files.video_file import VideoFile
from cascade.format.layout import Link, Origin
from cascade.format.origins import KnownPage, Lookup, Sha256
from cascade.format.record_store import RecordStore
from cascade.gallery.writing.ingest import AddRequest
from cascade.records import Added
from cascade.settings import Settings
from cascade.storage.opening import open_store
from cascade.sync.local import Linking
from covrage.client import AsyncClient, body_of, gallery_path
from covrage.uploading import ServerDestination
from serve.server_file import ServerRecord


class FoundFile(Strict):
    """An `AddRequest` as JSON."""

    video: str
    file: tuple[str, int, int] | None
    """Its URI, which can hold a name that is not Unicode, its size and its modification time."""
    sha256: Sha256
    link: Link | None
    metadata: dict[str, JsonValue] | None
    replace: bool
    origin: Origin | None
    scan_again: bool

    @classmethod
    def of(cls, addition: AddRequest) -> Self:
        file = addition.file and (uri_of(str(addition.file.path)), addition.file.size, addition.file.modified)
        return cls(**{name: getattr(addition, name) for name in cls.model_fields} | {"file": file})

    def addition(self, gallery: str) -> AddRequest:
        file = VideoFile(path_of(self.file[0]), *self.file[1:]) if self.file else None
        return replace(AddRequest(gallery, **dict(self)), file=file)


class Beside(AsyncClient):
    """The server's client, with what only an engine has besides."""

    def __init__(self, notice: ServerRecord, settings: Settings) -> None:
        super().__init__(notice.url, notice.key)
        self._limits, self._records = settings.limits, RecordStore(open_store(settings))

    async def destination(self, gallery: str, *, copy: bool) -> Linking:
        return _Destination(self, gallery, copy)

    async def link(self, video_id: str, *, gallery: str) -> str | None:
        record = await self._records.record(await self._records.current(gallery), video_id)
        return record.link.place if record.link else None


class _Destination(Linking):
    def __init__(self, server: Beside, gallery: str, copies: bool) -> None:
        super().__init__(server._limits, server._records, gallery, copies)
        self._server = server

    async def known(self, lookup: Lookup) -> KnownPage:
        return await ServerDestination(self._server, self._gallery).known(lookup)

    async def _add(self, addition: AddRequest) -> Added:
        with body_of(FoundFile.of(addition).model_dump(mode="json"), None) as body:
            return await self._server._ask(Added, "POST", f"{gallery_path(self._gallery)}/found", queue=True, **body)

    async def _remove(self, video: str) -> None:
        await self._server.remove(video, gallery=self._gallery)

"""The client of a command whose data `covrage serve` has open.

The two run as one user and see the same files, so `index` links the originals and uploads nothing.
"""

from dataclasses import dataclass, replace
from typing import Self

from cascade.common.schema import Strict
from cascade.files.links import path_of, uri_of
from cascade.files.sidecar_files import Sidecars
from cascade.files.video_file import VideoFile
from cascade.format.layout import Link, Origin
from cascade.format.origins import KnownPage, Lookup, Sha256
from cascade.format.record_store import RecordStore
from cascade.gallery.writing.ingest import AddRequest
from cascade.records import Added
from cascade.settings import Settings
from cascade.storage.opening import open_store
from cascade.sync.destination import Destination, Metadata
from cascade.sync.local import LocalDestination
from covrage.client import AsyncClient
from covrage.connection import Connection
from covrage.requests import body_of, gallery_path, video_path
from covrage.uploading import ServerDestination
from serve.server_file import ServerRecord


class OwnFile(Strict):
    """An `AddRequest` as JSON."""

    video: str
    file: tuple[str, int, int] | None
    """The file's URI, which can hold a name that is not Unicode, its size, and its modification time."""
    sha256: Sha256
    link: Link | None
    metadata: Metadata | None
    replace: bool
    origin: Origin | None
    scan_again: bool

    @classmethod
    def of(cls, request: AddRequest) -> Self:
        file = request.file and (uri_of(str(request.file.path)), request.file.size, request.file.modified)
        return cls(**{name: getattr(request, name) for name in cls.model_fields} | {"file": file})

    def request(self, gallery: str) -> AddRequest:
        file = VideoFile(path_of(self.file[0]), *self.file[1:]) if self.file else None
        return replace(AddRequest(gallery, **dict(self)), file=file)


class OwnerClient(AsyncClient):
    def __init__(self, server: ServerRecord, settings: Settings) -> None:
        super().__init__(server.url, server.key)
        self._own_settings = settings

    async def _destination(self, gallery: str, copy: bool) -> tuple[Destination, Settings]:
        settings = self._own_settings
        records, writer = RecordStore(open_store(settings)), _ServerWriter(self._connection)
        return LocalDestination(settings, records, writer, gallery, copy), settings


@dataclass(frozen=True)
class _ServerWriter:
    connection: Connection

    async def known(self, gallery: str, lookup: Lookup) -> KnownPage:
        return await ServerDestination(self.connection, gallery).known(lookup)

    async def add(self, request: AddRequest) -> Added:
        with body_of(OwnFile.of(request).model_dump(mode="json"), None) as body:
            path = f"{gallery_path(request.gallery)}/found"
            return await self.connection.ask(Added, "POST", path, queue=True, **body)

    async def attach(self, gallery: str, sidecars: Sidecars) -> Added:
        return await ServerDestination(self.connection, gallery).attach(sidecars)

    async def transcribe(self, gallery: str, video_id: str) -> bool:
        return await ServerDestination(self.connection, gallery).transcribe(video_id)

    async def remove(self, gallery: str, video_id: str) -> None:
        await self.connection.read("DELETE", video_path(gallery, video_id))

"""A server's gallery, as `index` fills it. It uploads only the content that the server lacks."""

from contextlib import suppress

from cascade.errors import NotFoundError
from cascade.files.discovery import SourceFile
from cascade.files.links import uri_of
from cascade.files.sidecar_files import Sidecars
from cascade.files.video_file import VideoFile
from cascade.format.origins import Known, KnownPage, Lookup, as_sent
from cascade.records import Added, Transcribed
from cascade.sync.destination import MOVED, FileToAdd, stamp_of
from covrage.connection import Connection
from covrage.messages import CopyRequest
from covrage.requests import body_of, gallery_path, video_path


class ServerDestination:
    copies = True

    def __init__(self, connection: Connection, gallery: str) -> None:
        self._ask, self._read, self._gallery = connection.ask, connection.read, gallery

    def place(self, uri: str) -> str:
        return as_sent(uri)

    def size_limit(self, found: SourceFile) -> None:
        """The server applies its own limit."""

    async def known(self, lookup: Lookup) -> KnownPage:
        with body_of(lookup.model_dump(), None) as body:
            return await self._ask(KnownPage, "POST", f"{gallery_path(self._gallery)}/origins", **body)

    async def add(self, request: FileToAdd, file: VideoFile | None) -> Added:
        origin, stamp = as_sent(uri_of(request.found.place)), stamp_of(request.found)
        copy = CopyRequest.model_construct(
            id=request.id,
            sha256=request.sha256,
            metadata=request.metadata,
            replace=request.replace,
            origin=origin,
            stamp=stamp,
        )
        try:
            return await self._add_by_hash(copy)
        except NotFoundError:
            if file is None:
                raise
        params = {"replace": request.replace, "origin": origin, "stamp": stamp}
        with body_of({} if request.metadata is None else {"metadata": request.metadata}, file.path) as body:
            return await self._ask(Added, "PUT", video_path(self._gallery, request.id), params=params, **body)

    async def attach(self, sidecars: Sidecars) -> Added:
        with body_of(sidecars.model_dump(mode="json"), None) as body:
            return await self._ask(Added, "POST", f"{gallery_path(self._gallery)}/sidecars", queue=True, **body)

    async def transcribe(self, video_id: str) -> bool:
        path = f"{gallery_path(self._gallery)}/transcribe"
        return bool((await self._ask(Transcribed, "POST", path, queue=True, params={"video": video_id})).transcribed)

    async def is_gone(self, video: Known) -> None:
        """The server knows only digests of the path, so only a listing can tell."""

    async def has_changed(self, video: Known) -> None:
        """Here too only a listing can tell."""

    async def was_incomplete(self, video: Known) -> bool:
        """An upload is never a link."""
        return False

    async def mark_moved(self, video: Known) -> None:
        await self._add_by_hash(CopyRequest(id=video.id, sha256=video.sha256, origin=video.place, stamp=MOVED))

    async def discard(self, video: Known) -> None:
        with suppress(NotFoundError):
            await self._read("DELETE", video_path(self._gallery, video.id))

    async def remove(self, video: Known) -> bool:
        """Nothing is removed, because an upload may be the only copy that is left."""
        return False

    async def _add_by_hash(self, copy: CopyRequest) -> Added:
        with body_of(dict(copy), None) as body:
            return await self._ask(Added, "POST", f"{gallery_path(self._gallery)}/copies", **body)

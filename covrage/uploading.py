"""A server's gallery, as `index` fills it. It uploads only the content that the server lacks."""

from cascade.errors import NotFoundError
from cascade.files.discovery import SourceFile
from cascade.files.links import uri_of
from cascade.files.video_file import VideoFile
from cascade.format.origins import Known, KnownPage, Lookup, as_sent
from cascade.records import Added
from cascade.sync.destination import FileToAdd, stamp_of
from covrage.client import AsyncClient, body_of, gallery_path, video_path
from covrage.messages import CopyRequest


class ServerDestination:
    copies = True

    def __init__(self, client: AsyncClient, gallery: str) -> None:
        self._ask, self._gallery = client._ask, gallery

    def place(self, uri: str) -> str:
        return as_sent(uri)

    def size_limit(self, found: SourceFile) -> None:
        """The server has its own."""

    async def known(self, lookup: Lookup) -> KnownPage:
        with body_of(lookup.model_dump(), None) as body:
            return await self._ask(KnownPage, "POST", f"{gallery_path(self._gallery)}/origins", **body)

    async def add(self, offer: FileToAdd, file: VideoFile | None) -> Added:
        origin, stamp = as_sent(uri_of(offer.found.place)), stamp_of(offer.found)
        request = CopyRequest.model_construct(
            id=offer.id, sha256=offer.sha256, metadata=offer.metadata, replace=offer.replace, origin=origin, stamp=stamp
        )
        try:
            with body_of(dict(request), None) as body:
                return await self._ask(Added, "POST", f"{gallery_path(self._gallery)}/copies", **body)
        except NotFoundError:
            if file is None:
                raise
        params = {"replace": offer.replace, "origin": origin, "stamp": stamp}
        with body_of({} if offer.metadata is None else {"metadata": offer.metadata}, file.path) as body:
            return await self._ask(Added, "PUT", video_path(self._gallery, offer.id), params=params, **body)

    async def is_gone(self, video: Known) -> None:
        """Only digests of the path are known."""

    async def remove(self, video: Known) -> bool:
        """An upload may be the only copy that is left."""
        return False

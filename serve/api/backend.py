"""What the routes ask of whatever does the work: an `Engine`, or its parts behind Ray handles."""

from collections.abc import Callable
from pathlib import Path
from typing import Protocol

from pydantic import JsonValue

from cascade.footage import Frames, ViewName
from cascade.format.layout import Origin
from cascade.format.origins import KnownPage, Lookup
from cascade.gallery.dependencies import Dependencies
from cascade.gallery.media import Media
from cascade.gallery.writing.ingest import AddRequest
from cascade.queries import Query
from cascade.records import Added, GalleryInfo, GalleryKeys, Original, VideoInfo, VideoPage
from cascade.results import SearchResult


class Backend(Protocol):
    """A path is a temporary file, gone when the call returns. A call is cancelled if its client disconnects."""

    async def search(
        self,
        query: Query,
        video: Path | None = None,
        *,
        gallery: str,
        on_ranking: Callable[[SearchResult], None] | None = None,
    ) -> SearchResult: ...

    async def add(
        self,
        path: Path,
        video_id: str,
        *,
        gallery: str,
        metadata: dict[str, JsonValue] | None,
        replace: bool,
        copy: bool,
        origin: Origin | None = None,
    ) -> Added: ...

    async def add_copy(
        self,
        sha256: str,
        video_id: str,
        *,
        gallery: str,
        metadata: dict[str, JsonValue] | None,
        replace: bool,
        origin: Origin | None,
    ) -> Added: ...

    async def add_found(self, addition: AddRequest) -> Added: ...

    async def known(self, lookup: Lookup, *, gallery: str) -> KnownPage: ...

    async def video(self, video_id: str, *, gallery: str) -> VideoInfo: ...

    async def videos(
        self, *, gallery: str, after: str | None, limit: int, filter: dict[str, JsonValue] | None, name: str
    ) -> VideoPage: ...

    async def metadata_keys(self, *, gallery: str) -> GalleryKeys: ...

    async def update_metadata(
        self, video_id: str, metadata: dict[str, JsonValue] | None, *, gallery: str
    ) -> VideoInfo: ...

    async def remove(self, video_id: str, *, gallery: str) -> None: ...

    async def galleries(self) -> list[GalleryInfo]: ...

    async def gallery(self, name: str) -> GalleryInfo: ...

    async def drop(self, name: str) -> None: ...

    async def parts_for(self, gallery: str) -> Dependencies: ...

    async def thumbnail(self, clip_id: str, *, gallery: str) -> bytes: ...

    async def frames(self, clip_id: str, stage: ViewName, *, gallery: str) -> Frames: ...

    async def media(self, video_id: str, *, gallery: str, playable: bool) -> Media: ...

    async def save_clip(
        self, clip_id: str, destination: Path, *, gallery: str, start: float | None, end: float | None
    ) -> None: ...

    async def original(self, video_id: str, *, gallery: str) -> Original: ...

    async def check(self) -> None:
        """Raises unless a search would work."""

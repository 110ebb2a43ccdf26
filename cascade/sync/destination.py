"""The gallery that a sync fills, whether it is on this machine or on a server."""

from collections.abc import AsyncIterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol

from pydantic import JsonValue

from cascade.errors import NotFoundError
from cascade.files.discovery import SourceFile
from cascade.files.sidecar_files import Sidecars
from cascade.files.video_file import VideoFile
from cascade.format.origins import PAGE, Known, KnownPage, Lookup
from cascade.records import Added
from cascade.settings.limits import SizeLimit

Metadata = dict[str, JsonValue]

MOVED = "moved"
"""The stamp of a stored copy whose file has moved. It tells a new file under the old name from an edit of this one."""


@dataclass(frozen=True)
class FileToAdd:
    """A file, and the id that it is to have."""

    id: str
    found: SourceFile
    sha256: str
    metadata: Metadata | None
    replace: bool
    scan_again: bool
    copy: bool = False
    """Whether to store a copy even if the destination links to its files."""


class Destination(Protocol):
    copies: bool
    """Whether the gallery stores a copy of each file, instead of a link to it."""

    def place(self, uri: str) -> str:
        """The form in which this gallery records that a video came from `uri`."""

    def size_limit(self, found: SourceFile) -> SizeLimit | None:
        """The most bytes that the file may have, or None if a server decides that."""

    async def known(self, lookup: Lookup) -> KnownPage: ...

    async def add(self, request: FileToAdd, file: VideoFile | None) -> Added:
        """Without a `file`, this raises `NotFoundError` unless the gallery has the content already."""

    async def attach(self, sidecars: Sidecars) -> Added: ...

    async def transcribe(self, video_id: str) -> bool:
        """Has a model listen to the video, unless it has words or was heard before. Returns whether it gained words."""

    async def is_gone(self, video: Known) -> bool | None:
        """Whether the video's file was deleted or moved. None means that only a listing can tell."""

    async def has_changed(self, video: Known) -> bool | None:
        """Whether the video's place holds a file of another size or stamp. None means that only a listing can tell."""

    async def was_incomplete(self, video: Known) -> bool:
        """Whether the video is a link to a file that could not be read to its end."""

    async def remove(self, video: Known) -> bool:
        """Removes the video if it is still a link to the same place, and returns whether it did."""

    async def mark_moved(self, video: Known) -> None:
        """Gives a stored copy the stamp `MOVED`."""

    async def discard(self, video: Known) -> None:
        """Removes a video, even a stored copy, whose content and metadata another video has taken over."""


async def all_known(destination: Destination, lookup: Lookup) -> AsyncIterator[Known]:
    """Yields every video that matches. A gallery that has not been made yet has none."""
    with suppress(NotFoundError):
        while True:
            page = await destination.known(lookup)
            for video in page.videos:
                yield video
            if page.next is None:
                return
            lookup = lookup.model_copy(update={"after": page.next})


async def known_by_id(destination: Destination, ids: list[str]) -> dict[str, Known]:
    """Returns the videos that have any of these ids."""
    lookups = [Lookup(ids=ids[start : start + PAGE]) for start in range(0, len(ids), PAGE)]
    return {video.id: video for lookup in lookups async for video in all_known(destination, lookup)}


def stamp_of(found: SourceFile) -> str:
    return found.etag or str(found.modified)

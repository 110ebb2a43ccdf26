"""The gallery that is being filled, whether it is on this machine or on a server."""

from collections.abc import AsyncIterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Protocol

from pydantic import JsonValue

from cascade.errors import NotFoundError
from cascade.files.discovery import SourceFile
from cascade.files.video_file import VideoFile
from cascade.format.origins import Known, KnownPage, Lookup
from cascade.records import Added


@dataclass(frozen=True)
class FileToAdd:
    """A file, and the id that it is to have."""

    id: str
    found: SourceFile
    sha256: str
    metadata: dict[str, JsonValue] | None
    replace: bool
    scan_again: bool


class Destination(Protocol):
    copies: bool
    """It keeps a copy of each file, and not a link to it."""

    def place(self, uri: str) -> str:
        """How it writes a place."""

    def size_limit(self, found: SourceFile) -> int | None: ...

    async def known(self, lookup: Lookup) -> KnownPage: ...

    async def add(self, offer: FileToAdd, file: VideoFile | None) -> Added:
        """Without a file, it raises `NotFoundError` if it needs one."""

    async def is_gone(self, video: Known) -> bool | None:
        """Whether the file that it came from was deleted or moved. None if only a listing can tell."""

    async def remove(self, video: Known) -> bool:
        """Only if it is still the link that it was."""


async def all_known(destination: Destination, **conditions: Any) -> AsyncIterator[Known]:
    page = KnownPage(videos=[], next="")
    # The gallery may not have been made yet.
    with suppress(NotFoundError):
        while page.next is not None:
            page = await destination.known(Lookup(**conditions, after=page.next or None))
            for video in page.videos:
                yield video


def stamp_of(found: SourceFile) -> str:
    return found.etag or str(found.modified)

"""The step of a sync for one file: read it if it has changed, add it, and detect whether it was moved."""

import asyncio
from collections.abc import Callable, Container
from contextlib import AbstractAsyncContextManager, AsyncExitStack, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from weakref import WeakValueDictionary

from cascade.errors import IdTakenError, NotFoundError
from cascade.files.discovery import SourceFile
from cascade.files.video_file import VideoFile, check_size
from cascade.format.names import check_video_id
from cascade.format.origins import Known, Lookup
from cascade.records import Added
from cascade.sync.destination import Destination, FileToAdd, Metadata, all_known, stamp_of

Fetch = Callable[[SourceFile], AbstractAsyncContextManager[Path]]
"""Makes a file available on this machine."""

# Only this many videos with the same content are examined to see whether one of them is the file before a move.
_MOST_DUPLICATES = 8
_MOST_MODEL_FAILURES = 3


@dataclass
class PlannedFile:
    found: SourceFile
    place: str
    """Where the file is, in the form that the destination records."""
    id: str = ""
    known: Known | None = None
    """The video that the id holds now."""
    sha256: str | None = None
    """The file's hash, if choosing its id has needed it."""

    @property
    def untouched(self) -> bool:
        """Whether the file has the place, size and stamp that its video had when it was added."""
        known, now = self.known, (self.place, self.found.size, stamp_of(self.found))
        return known is not None and (known.place, known.size, known.stamp) == now


@dataclass(frozen=True)
class Synced:
    outcome: str
    """One of the outcomes of `Added`."""
    warnings: list[str] = field(default_factory=list)
    moved_from: Known | None = None
    """A video with the same content whose own file is gone. The new video has taken over its metadata."""


@dataclass
class FileSync:
    destination: Destination
    fetch: Fetch
    replace: bool
    rehash: bool = False
    missing: Container[str] = ()
    """The ids of videos whose files a listing has shown to be gone."""
    _locks: WeakValueDictionary[str, asyncio.Lock] = field(default_factory=WeakValueDictionary)

    async def sync(self, planned: PlannedFile, metadata: Metadata | None) -> Synced:
        """Syncs one file. Without `metadata`, the video keeps what it has, or had before its file was moved."""
        if planned.found.error:
            raise planned.found.error
        check_video_id(planned.id)
        known, file = planned.known, None
        sha256 = known.sha256 if known and planned.untouched and not self.rehash else planned.sha256
        async with AsyncExitStack() as cleanup:
            if sha256 is None:
                file = await self.open(planned.found, cleanup)
                sha256 = await file.sha256()
            if known and known.sha256 != sha256 and not self.replace:
                raise IdTakenError(
                    f"the id {planned.id!r} holds other content; pass --replace (replace=true) to overwrite it, "
                    "or --prefix (an import source's id) to keep both"
                )
            # Of two new files with the same content, the second waits, and then reuses the first one's vectors.
            await cleanup.enter_async_context(self._locks.setdefault(sha256, asyncio.Lock()))
            moved_from = None if known or not planned.place else await self._before_move(planned, sha256)
            if moved_from and metadata is None:
                metadata = moved_from.metadata
            request = FileToAdd(planned.id, planned.found, sha256, metadata, self.replace, self.rehash)
            added = await self._add(request, file, cleanup)
        return Synced(added.outcome, added.video.warnings, moved_from)

    async def open(self, found: SourceFile, cleanup: AsyncExitStack) -> VideoFile:
        """Makes the file available on this machine. A download lasts until `cleanup` closes."""
        if (limit := self.destination.size_limit(found)) is not None:
            check_size(found.size, limit)
        return VideoFile.at(await cleanup.enter_async_context(self.fetch(found)), limit)

    async def _add(self, request: FileToAdd, file: VideoFile | None, cleanup: AsyncExitStack) -> Added:
        if file is None:
            with suppress(NotFoundError):
                return await self.destination.add(request, None)
            # The gallery needs the file after all. It is hashed again, in case it has changed since the earlier hash.
            file = await self.open(request.found, cleanup)
            request = replace(request, sha256=await file.sha256())
        return await self.destination.add(request, file)

    async def _before_move(self, planned: PlannedFile, sha256: str) -> Known | None:
        """Finds a video with this content whose file is gone, and which may therefore have been moved."""
        name, stamp = planned.place.rpartition("/")[2], stamp_of(planned.found)

        def unlikeliness(video: Known) -> tuple[bool, ...]:
            """A move keeps a file's time, and often its name. In doubt, no metadata should be lost."""
            has_name = video.place.rpartition("/")[2] == name
            return video.id not in self.missing, video.stamp != stamp, not has_name, not video.metadata

        duplicates = [video async for video in all_known(self.destination, Lookup(sha256=sha256))]
        for video in sorted(duplicates, key=unlikeliness)[:_MOST_DUPLICATES]:
            if video.id in self.missing or await self.destination.is_gone(video):
                return video
        return None


class ModelFailures:
    """Tells a broken model from bad files. When several videos in a row fail in the model, a sync stops."""

    def __init__(self) -> None:
        self._in_a_row = 0

    def note_success(self, synced: Synced) -> None:
        # The other outcomes call no model.
        if synced.outcome in ("added", "replaced"):
            self._in_a_row = 0

    def note_failure(self) -> None:
        self._in_a_row += 1

    @property
    def is_broken(self) -> bool:
        return self._in_a_row >= _MOST_MODEL_FAILURES

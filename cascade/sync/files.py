"""The step of a sync for one file: read it if it has changed, add it, and detect whether it was moved."""

import asyncio
from collections.abc import Callable, Container, Iterable
from contextlib import AbstractAsyncContextManager, AsyncExitStack, suppress
from dataclasses import dataclass, field
from pathlib import Path
from weakref import WeakValueDictionary

from cascade.errors import IdTakenError, NotFoundError, VideoError
from cascade.files.discovery import SourceFile
from cascade.files.video_file import VideoFile, check_size
from cascade.format.names import check_video_id
from cascade.format.origins import Known, Lookup
from cascade.records import Added
from cascade.sync.destination import MOVED, Destination, FileToAdd, Metadata, all_known, stamp_of

Fetch = Callable[[SourceFile], AbstractAsyncContextManager[Path]]
"""Makes a file available on this machine."""

# Only this many videos with the same content are examined to see whether one of them is the file before a move.
_MOST_DUPLICATES = 8
_MOST_MODEL_FAILURES = 3

SET_ASIDE = ".moving/"
"""Begins the id of a video that waits for another id. No file gets such an id, as hidden folders are passed over."""


@dataclass
class PlannedFile:
    found: SourceFile
    place: str
    """Where the file is, in the form that the destination records."""
    id: str = ""
    known: Known | None = None
    """The video that the id holds now."""
    sha256: str | None = None
    """The file's hash, once it has been read."""
    metadata: Metadata | None = None
    """None keeps what the video has, or had before its file was moved."""
    held_back: bool = False
    """Whether an interrupted sync has left it to `Renames`."""

    @property
    def kept(self) -> Known | None:
        """The video that the id holds now, if it has the file's content. The file must have been synced."""
        return self.known if self.known and self.sha256 in (None, self.known.sha256) else None

    @property
    def untouched(self) -> bool:
        """Whether the file has the place, size and stamp that its video had when it was added."""
        known, now = self.known, (self.place, self.found.size, stamp_of(self.found))
        return known is not None and (known.place, known.size, known.stamp) == now


@dataclass(frozen=True)
class Synced:
    outcome: str
    """One of the outcomes of `Added`, or `moved`."""
    warnings: list[str] = field(default_factory=list)
    moved_from: Known | None = None
    """A video with the same content whose own file is gone. The new video has taken over its metadata."""
    pruned: bool = False
    """Whether it took the id of a linked video whose file was deleted."""


@dataclass
class FileSync:
    destination: Destination
    fetch: Fetch
    replace: bool
    rehash: bool = False
    missing: Container[str] = ()
    """The ids of videos whose files a listing has shown to be gone."""
    changed: Container[str] = ()
    """The ids of videos whose places a listing has shown to hold a file of another size or stamp."""
    _locks: WeakValueDictionary[str, asyncio.Lock] = field(default_factory=WeakValueDictionary)

    async def sync(self, planned: PlannedFile) -> Synced | None:
        """Syncs one file. If it may have taken another's name or left its own to one, it is only hashed.

        The answer is then None, and the caller must hand the file to `Renames` once the others are done.
        """
        if planned.found.error:
            raise planned.found.error
        check_video_id(planned.id)
        known, file, overwrites = planned.known, None, self.replace
        sha256 = known.sha256 if known and planned.untouched and not self.rehash else planned.sha256
        async with AsyncExitStack() as cleanup:
            if sha256 is None:
                file = await self.open(planned.found, cleanup)
                sha256 = await file.sha256()
            planned.sha256 = sha256
            if planned.held_back or (planned.place and known and known.stamp == MOVED):
                return None
            if known and known.sha256 != sha256:
                if file and known.place in ("", planned.place) and await file.continues(known.size, known.sha256):
                    overwrites = True
                elif planned.place:
                    return None
                elif not overwrites:
                    raise holds_other_content(planned.id)
            # Of two new files with the same content, the second waits, and then reuses the first one's vectors.
            await cleanup.enter_async_context(self._locks.setdefault(sha256, asyncio.Lock()))
            alike = [] if known or not planned.place else self.likeliest(planned, await self.duplicates(sha256))
            if any([await self._may_be_displaced(video) for video in alike]):
                return None
            moved_from, metadata = await self.first_gone(alike), planned.metadata
            if moved_from and metadata is None:
                metadata = moved_from.metadata
            request = FileToAdd(planned.id, planned.found, sha256, metadata, overwrites, self.rehash)
            added = await self.add(request, file)
            await self.note_move(moved_from)
        return Synced(added.outcome, added.video.warnings, moved_from)

    async def open(self, found: SourceFile, cleanup: AsyncExitStack) -> VideoFile:
        """Makes the file available on this machine. A download lasts until `cleanup` closes."""
        if (limit := self.destination.size_limit(found)) is not None:
            check_size(found.size, limit)
        return VideoFile.at(await cleanup.enter_async_context(self.fetch(found)), limit)

    async def add(self, request: FileToAdd, file: VideoFile | None = None) -> Added:
        """Without an open `file`, the file is read only if the gallery lacks its content."""
        if file:
            return await self.destination.add(request, file)
        with suppress(NotFoundError):
            return await self.destination.add(request, None)
        async with AsyncExitStack() as cleanup:
            file = await self.open(request.found, cleanup)
            if await file.sha256() != request.sha256:
                raise VideoError("the file has changed since it was hashed; try again, with --rehash (rehash=true)")
            return await self.destination.add(request, file)

    async def note_move(self, former: Known | None) -> None:
        """A stored copy stays under its old id, so it must remember that its file has left."""
        if former and not former.linked:
            # Another writer may have changed the video meanwhile.
            with suppress(NotFoundError, IdTakenError):
                await self.destination.mark_moved(former)

    async def duplicates(self, sha256: str) -> list[Known]:
        return [video async for video in all_known(self.destination, Lookup(sha256=sha256))]

    def likeliest(self, planned: PlannedFile, duplicates: Iterable[Known]) -> list[Known]:
        """Returns the videos that are most likely to be this file before a move, the likeliest first."""
        name, stamp = planned.place.rpartition("/")[2], stamp_of(planned.found)

        def unlikeliness(video: Known) -> tuple[bool, ...]:
            """A move keeps a file's time, and often its name. In doubt, no metadata should be lost."""
            has_left = video.id in self.missing or video.id in self.changed or is_set_aside(video)
            has_name = video.place.rpartition("/")[2] == name
            return not has_left, video.stamp != stamp, not has_name, not video.metadata

        others = (video for video in duplicates if video.place != planned.place or is_set_aside(video))
        return sorted((video for video in others if video.stamp != MOVED), key=unlikeliness)[:_MOST_DUPLICATES]

    async def first_gone(self, videos: Iterable[Known]) -> Known | None:
        for video in videos:
            if video.id in self.missing or await self.destination.is_gone(video):
                return video
        return None

    async def _may_be_displaced(self, video: Known) -> bool:
        """Whether another file may have taken the name of the video's file."""
        if self.rehash or video.id in self.changed or is_set_aside(video):
            return True
        return bool(await self.destination.has_changed(video))


def is_set_aside(video: Known) -> bool:
    return video.id.startswith(SET_ASIDE)


def holds_other_content(video_id: str) -> IdTakenError:
    return IdTakenError(
        f"the id {video_id!r} holds other content; pass --replace (replace=true) to overwrite it, "
        "or --prefix (an import source's id) to keep both"
    )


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

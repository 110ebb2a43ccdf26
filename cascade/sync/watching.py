"""Tells when folders need a sync, and which of their files have stopped changing. It never opens a gallery.

What has changed is always learned by comparing listings. The system's notifications only say when to list at once.
They do not come for buckets, for other machines' writes to a network drive, or for mounts, so it also polls.
"""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

import watchfiles

from cascade.common.tasks import start
from cascade.errors import CovrageError, SettingsError
from cascade.files.discovery import SourceFile, is_photo, no_videos_note, survey
from cascade.settings import Settings
from cascade.storage.store import is_bucket
from cascade.sync.destination import stamp_of
from cascade.sync.sidecars import sidecar_stamp

log = logging.getLogger(__name__)

Version = tuple[int, str, str] | None
"""A file's size, its stamp and that of its sidecars, or None for a file that is gone."""

# A bucket charges for each listing.
_BUCKET_POLL_SECONDS = 60
# After a listing, it waits at least this many times as long as the listing took: when polling, and when notified.
_POLL_PAUSE, _NOTIFIED_PAUSE = 20, 2


@dataclass
class _Place:
    name: str
    seen: dict[str, tuple[Version, float]] = field(default_factory=dict)
    """Each file's version at the last listing, and when that version was first seen."""
    settled: dict[str, Version] = field(default_factory=dict)
    """The version in which each file last stopped changing."""
    absence: str = ""
    """Why it has nothing to sync now, if so."""
    folder: tuple[str, int, int] | None = None
    """The path, device and inode of a folder on this machine. A mount changes them."""


@dataclass
class FolderWatch:
    places: Sequence[str]
    settings: Settings
    say: Callable[[str], None]
    exclude: Sequence[str] = ()
    photos: bool = False
    table: Path | None = None
    """A table of metadata, whose changes need a sync too."""
    settle_seconds: float = 5
    """How long a file must stay the same before it is taken."""
    poll_seconds: float = 5

    def __post_init__(self) -> None:
        self._places = [_Place(name) for name in dict.fromkeys(self.places)]
        self._table = [_Place(str(self.table))] if self.table else []
        self._notified = asyncio.Event()
        self._listeners: dict[tuple[str, int, int], asyncio.Task[None]] = {}
        self._earliest = self._latest = 0.0

    @asynccontextmanager
    async def running(self) -> AsyncIterator[Self]:
        try:
            yield self
        finally:
            await self._listen_to(set())

    @property
    def present(self) -> list[str]:
        """The places with videos that have stopped changing. A folder with no videos may be an unmounted drive."""
        return [place.name for place in self._places if place.settled]

    def is_ready(self, found: SourceFile) -> bool:
        """Whether the file has stopped changing, and is still as it was then."""
        return any(place.settled.get(found.place) == _version(found) for place in self._places)

    async def changed(self, within: float) -> bool:
        """Waits for about this many seconds at most, and returns True as soon as a change has settled."""
        deadline = time.monotonic() + within
        while (now := time.monotonic()) < deadline:
            if now < (self._earliest if self._notified.is_set() else self._latest):
                await asyncio.sleep(min(0.2, self.settle_seconds))
            elif await self._look() and self.present:
                return True
        return False

    async def _look(self) -> bool:
        """Lists every place, decides when to list next, and returns whether a change has settled."""
        self._notified.clear()
        began, places = time.monotonic(), [*self._places, *self._table]
        has_settled = [self._compare(place, await self._list(place), began) for place in places]
        now = time.monotonic()
        poll = _BUCKET_POLL_SECONDS if any(map(is_bucket, self.places)) else self.poll_seconds
        changing = [at for it in places for name, (version, at) in it.seen.items() if it.settled.get(name) != version]
        self._earliest = now + max(self.settle_seconds / 5, _NOTIFIED_PAUSE * (now - began))
        self._latest = now + max(poll, _POLL_PAUSE * (now - began))
        if changing:
            self._latest = max(self._earliest, min(changing) + self.settle_seconds)
        await self._listen_to({place.folder for place in places if place.folder})
        return any(has_settled)

    async def _list(self, place: _Place) -> dict[str, Version]:
        try:
            listing = await survey(place.name, self.settings, self.exclude, self.photos)
        except SettingsError:
            raise
        except (CovrageError, OSError) as error:
            self._note_absence(place, str(error))
            return {}
        is_local_folder = listing.is_folder and not is_bucket(listing.place)
        place.folder = await asyncio.to_thread(_identity, listing.place) if is_local_folder else None
        if any(not found.error for found in listing.videos):
            self._note_absence(place, "")
            return {found.place: _version(found) for found in listing.videos}
        cause = no_videos_note("there", sum(map(is_photo, listing.ignored)))
        self._note_absence(place, str(listing.videos[0].error) if listing.videos else cause)
        return {}

    def _note_absence(self, place: _Place, cause: str) -> None:
        if cause and cause != place.absence:
            self.say(f"Waiting for {place.name}: {cause}")
            place.seen, place.settled = {}, {}
        place.absence = cause

    def _compare(self, place: _Place, listed: dict[str, Version], began: float) -> bool:
        """Returns whether a change has settled. This goes by our own clock, as a network drive's may be wrong."""
        now, before, has_settled = time.monotonic(), place.seen, False
        place.seen = {}
        for name, version in (dict.fromkeys(place.settled) | listed).items():
            since = before[name][1] if name in before and before[name][0] == version else now
            if place.settled.get(name) != version and began - since >= self.settle_seconds:
                place.settled[name], has_settled = version, True
                if version is None:
                    del place.settled[name]
            place.seen[name] = version, since
        return has_settled

    async def _listen_to(self, folders: set[tuple[str, int, int]]) -> None:
        ended = [self._listeners.pop(folder) for folder in self._listeners.keys() - folders]
        for listener in ended:
            listener.cancel()
        await asyncio.gather(*ended, return_exceptions=True)
        self._listeners |= {folder: start(self._listen(folder[0])) for folder in folders - self._listeners.keys()}

    async def _listen(self, folder: str) -> None:
        try:
            async for _ in watchfiles.awatch(folder, watch_filter=None, ignore_permission_denied=True):
                self._notified.set()
        except Exception as error:
            # The system limits how many folders may be watched, and watchfiles fails on names that are not UTF-8.
            log.info("no notifications come from %s, so it is only polled: %r", folder, error)


def _version(found: SourceFile) -> Version:
    return found.size, stamp_of(found), sidecar_stamp(found.sidecars)


def _identity(place: str) -> tuple[str, int, int] | None:
    try:
        status = Path(place).stat()
    except OSError:
        return None
    return place, status.st_dev, status.st_ino

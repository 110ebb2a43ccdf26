"""The step of a sync after a video is in: its sidecars are read if they have changed, and it is heard if asked."""

import asyncio
import copy
import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from cascade.errors import CovrageError, ForbiddenError, InputError, NotFoundError
from cascade.files.discovery import SourceFile
from cascade.files.endings import is_json, is_photo
from cascade.files.places import PassingFetchError
from cascade.files.sidecar_files import MOST_BYTES, MOST_FILES, SIDECAR, TRACK, SidecarFile, Sidecars, too_large
from cascade.format.origins import Known
from cascade.records import Added
from cascade.sync.destination import Destination, stamp_of
from cascade.sync.files import Fetch

# This matches no listing, so a file that could not be read is tried again in the next sync.
_UNREAD = "unread"
# The video was removed meanwhile, or the server is older than subtitles.
_NOT_STORED = "its subtitles could not be stored"
# Other tools leave JSON files under a video's name too, and some are large.
_MOST_TAKEOUT_BYTES = 1 << 20


@dataclass(frozen=True)
class Completed:
    is_updated: bool = False
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class SidecarStep:
    """What is left to do for one video. It can be pickled."""

    id: str
    found: SourceFile
    kept: Known | None
    """The video as it was before this sync, if the id had the same content already."""
    rehash: bool = False
    transcribe: bool = False

    @property
    def is_due(self) -> bool:
        """Answers from the listing alone."""
        return (
            self._reads_files or self._reads_tracks or (self._may_be_heard and not (self.kept and self.kept.has_words))
        )

    async def run(self, destination: Destination, fetch: Fetch) -> Completed:
        is_updated, warnings = False, []
        if self._reads_files or self._reads_tracks:
            sidecars = await read_sidecars(self.id, self.found.sidecars, fetch)
            try:
                added = await destination.attach(sidecars.model_copy(update={"read_tracks": self._reads_tracks}))
            except NotFoundError as error:
                return Completed(warnings=[f"{_NOT_STORED}: {error}"])
            is_updated = added.outcome == "updated"
            warnings = [warning for warning in added.video.warnings if warning.startswith((SIDECAR, TRACK))]
        if self._may_be_heard:
            with transcribing(self.id):
                is_updated |= await destination.transcribe(self.id)
        return Completed(is_updated, warnings)

    @property
    def _reads_files(self) -> bool:
        if self.found.sidecars is None:
            return False
        stamp = sidecar_stamp(self.found.sidecars)
        return stamp != (self.kept.sidecars if self.kept else "") or (self.rehash and bool(stamp))

    @property
    def _reads_tracks(self) -> bool:
        return self.rehash and self.kept is not None and not is_photo(self.found.place)

    @property
    def _may_be_heard(self) -> bool:
        return self.transcribe and not is_photo(self.found.place)


@contextmanager
def transcribing(video_id: str) -> Iterator[None]:
    """Adds to an error's message that the video itself is safe."""
    try:
        yield
    except CovrageError as error:
        # All the videos that waited for a model's failed download share its error.
        own = copy.copy(error)
        own.args = (f"{video_id!r} is in the gallery, but was not transcribed: {error}",)
        raise own from error


async def attach_beside(
    destination: Destination, added: Added, sidecars: tuple[SourceFile, ...], fetch: Fetch
) -> Added:
    """Gives its sidecars to a video that was added alone."""
    try:
        attached = await destination.attach(await read_sidecars(added.video.id, sidecars, fetch))
    except NotFoundError as error:
        added.video.warnings.append(f"{_NOT_STORED}: {error}")
        return added
    return attached if added.outcome == "unchanged" else Added(outcome=added.outcome, video=attached.video)


def sidecar_stamp(sidecars: tuple[SourceFile, ...] | None) -> str:
    """Changes whenever one of the files does, or comes or goes. It is empty if there are none."""
    if not sidecars:
        return ""
    versions = sorted((sidecar.id, sidecar.size, stamp_of(sidecar)) for sidecar in sidecars)
    return hashlib.sha256(ascii(versions).encode()).hexdigest()[:16]


async def read_sidecars(video_id: str, sidecars: tuple[SourceFile, ...] | None, fetch: Fetch) -> Sidecars:
    if sidecars is None:
        return Sidecars(id=video_id, files=[])
    files, room, stamp = list[SidecarFile](), MOST_BYTES, sidecar_stamp(sidecars)
    wanted = [found for found in sidecars if not is_json(found.id) or found.size <= _MOST_TAKEOUT_BYTES]
    for number, found in enumerate(wanted[:MOST_FILES], 1):
        if found.size > room or number == MOST_FILES < len(wanted):
            files.append(SidecarFile(name=found.id, error=str(too_large())))
            continue
        try:
            async with fetch(found) as path:
                file = await asyncio.to_thread(SidecarFile.read, path, found.id)
        except PassingFetchError:
            raise
        except (InputError, NotFoundError, ForbiddenError) as error:
            # The cause may begin with the file's path, which a gallery's readers should not learn.
            cause = str(error).rpartition(": ")[2].encode(errors="backslashreplace").decode()
            file, stamp = SidecarFile(name=found.id, error=f"it cannot be read: {cause[:200]}"), _UNREAD
        if file.error or not is_json(file.name) or _is_from_takeout(file):
            files.append(file)
            room -= len(file.data)
    return Sidecars(id=video_id, files=files, stamp=stamp)


def _is_from_takeout(file: SidecarFile) -> bool:
    """Another tool's JSON file is not sent, and gives no warning."""
    return ".supp" in file.name.lower() or b"photoTakenTime" in file.data.replace(b"\0", b"")

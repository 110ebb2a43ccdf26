"""The step of a sync for files that may have taken each other's names. Metadata goes where the content goes.

Each file is matched with its *former* video, which has its content under another id. An id is overwritten only after
the file that continues its video, the *heir*, has been added. So the gallery holds all the metadata at every moment.

Two cases have no such order. In a cycle every id waits for another. And if new content has taken a name, a sync that
went on after an interruption would take it for an edit, and leave it the old metadata. In both cases the video is first
set aside under a temporary id, where any later sync finds it.
"""

from collections.abc import Awaitable, Callable, Container, Iterable
from dataclasses import dataclass, field, replace
from functools import partial

from cascade.common.tasks import each
from cascade.errors import IdTakenError
from cascade.format.layout import digest
from cascade.format.metadata import as_text
from cascade.format.origins import Known
from cascade.records import Added
from cascade.sync.destination import MOVED, FileToAdd, known_by_id
from cascade.sync.files import SET_ASIDE, FileSync, PlannedFile, Synced, holds_other_content, is_set_aside

Attempt = Callable[[PlannedFile, Callable[[], Awaitable[Synced]]], Awaitable[bool]]
"""Runs a file's step, reports its outcome or its failure, and returns whether it succeeded."""


@dataclass
class Renames:
    files: FileSync
    add: Callable[[FileToAdd], Awaitable[Added]]
    held_back: list[PlannedFile]
    """The files that `FileSync.sync` has only hashed."""
    prunes: bool
    """Whether a renamed file may take the id of a linked video whose own file was deleted."""
    unread_sizes: Container[int]
    """The sizes of the files that failed or are not ready. Such a file may be an heir."""
    _displaced: dict[str, Known] = field(default_factory=dict)
    """By id, the videos whose places hold other content now."""
    _formers: dict[str, Known] = field(default_factory=dict)
    """By a file's id, its former video."""
    _heirs: dict[str, PlannedFile] = field(default_factory=dict)
    """By a former video's id, its heir."""
    _succeeded: dict[str, bool] = field(default_factory=dict)

    async def match(self, not_ready: Iterable[PlannedFile] = ()) -> None:
        """Finds each file's former video. The files that are `not_ready` are not synced, but may have taken a name."""
        destination = self.files.destination
        changed = [file for file in self.held_back if file.known and file.known.sha256 != file.sha256]
        changed += [file for file in not_ready if file.known and file.known.size != file.found.size]
        self._displaced = {file.id: file.known for file in changed if file.known}
        set_aside = await known_by_id(destination, [_id_aside(video) for video in self._displaced.values()])
        # An interrupted sync may have copied a video to its temporary id, and not yet removed it.
        for video in [video for video in self._displaced.values() if _id_aside(video) in set_aside]:
            await destination.discard(video)
            del self._displaced[video.id]
        self._formers, self._heirs, duplicates = {}, {}, dict[str, list[Known]]()
        for file in self.held_back:
            assert file.sha256
            if file.sha256 not in duplicates:
                duplicates[file.sha256] = await self.files.duplicates(file.sha256)
            unclaimed = [video for video in duplicates[file.sha256] if video.id not in self._heirs]
            if former := await self._find_former(file, unclaimed):
                self._formers[file.id], self._heirs[former.id] = former, file

    async def run(self, attempt: Attempt, at_once: int) -> None:
        waiting = {file.id: file for file in self.held_back}
        ready = [file for file in self.held_back if not (file.id in self._displaced and file.id in self._heirs)]
        next_ids = {name: former.id for name, former in self._formers.items()}
        while waiting:
            # If no file is ready, only cycles are left.
            ready = ready or [next(iter(waiting.values()))]
            outcomes = await each(lambda file: attempt(file, partial(self._sync, file)), ready, at_once)
            for file, succeeded in zip(ready, outcomes, strict=True):
                self._succeeded[file.id] = succeeded
                waiting.pop(file.id, None)
            ready = [waiting[next_ids[file.id]] for file in ready if next_ids.get(file.id) in waiting]

    async def _find_former(self, file: PlannedFile, duplicates: list[Known]) -> Known | None:
        if _is_added(file):
            return next((video for video in duplicates if is_set_aside(video) and video.place == file.place), None)
        displaced = [video for video in duplicates if video.id in self._displaced or is_set_aside(video)]
        if likeliest := self.files.likeliest(file, displaced):
            return likeliest[0]
        alike = self.files.likeliest(file, duplicates)
        if gone := await self.files.first_gone(alike):
            return gone
        # The video may be from a folder that this sync does not cover.
        return next(iter([video for video in alike if await self.files.destination.has_changed(video)]), None)

    async def _sync(self, file: PlannedFile) -> Synced:
        assert file.sha256
        displaced = self._displaced.get(file.id)
        pruned = await self._make_way(file, displaced) if displaced else False
        if (former := self._formers.get(file.id)) and former.id in self._displaced and former.id not in self._formers:
            await self._set_aside(former)
        former, metadata = self._formers.get(file.id), file.metadata
        if former and metadata is None and not _is_added(file):
            metadata = former.metadata
        if displaced and displaced.stamp == MOVED and metadata is None:
            metadata = {}
        # A stored copy is never given up for a link.
        copy = bool(former and not former.linked and (is_set_aside(former) or former.id in self._displaced))
        overwrites = self.files.replace or displaced is not None
        added = await self.add(
            FileToAdd(file.id, file.found, file.sha256, metadata, overwrites, self.files.rehash, copy)
        )
        if former and is_set_aside(former):
            await self.files.destination.discard(former)
        if former and (is_set_aside(former) or former.id in self._displaced):
            return Synced("moved", pruned=pruned)
        await self.files.note_move(former)
        return Synced(added.outcome, added.video.warnings, former, pruned)

    async def _make_way(self, file: PlannedFile, video: Known) -> bool:
        """Raises unless the file may overwrite the video that has its id. Returns whether that prunes the video."""
        if heir := self._heirs.get(video.id):
            if heir.id not in self._succeeded:
                await self._set_aside(video)
            elif not self._succeeded[heir.id]:
                raise IdTakenError(
                    f"the id {video.id!r} holds other content, whose file is now {heir.id!r}; "
                    "it is kept until that file can be added"
                )
            return False
        is_renamed = file.id in self._formers
        is_vacant = is_renamed or video.stamp == MOVED
        if is_vacant and await self._has_moved_already(video, needs_its_metadata=file.metadata is None):
            return False
        if video.metadata and video.size in self.unread_sizes:
            raise IdTakenError(
                f"the id {video.id!r} holds other content, which a file that could not be read may hold now; "
                "mend that file, or --exclude it"
            )
        if is_renamed and self.prunes and video.linked:
            return True
        may_be_completed = not is_renamed and video.place == file.place and file.found.size >= video.size
        if self.files.replace or (may_be_completed and await self.files.destination.was_incomplete(video)):
            return False
        raise holds_other_content(video.id)

    async def _has_moved_already(self, video: Known, *, needs_its_metadata: bool) -> bool:
        """Whether another id has all that the video has, as it does after an interrupted sync."""
        metadata = as_text(video.metadata, sort_keys=True)
        return any(
            other.id not in self._displaced
            and (video.linked or not other.linked)
            and (not needs_its_metadata or as_text(other.metadata, sort_keys=True) == metadata)
            for other in await self.files.duplicates(video.sha256)
        )

    async def _set_aside(self, video: Known) -> None:
        """Moves the video to its temporary id, with the heir's file as its original."""
        heir, aside = self._heirs[video.id], video.model_copy(update={"id": _id_aside(video)})
        request = FileToAdd(aside.id, heir.found, video.sha256, video.metadata, replace=False, scan_again=False)
        await self.add(replace(request, copy=not video.linked))
        await self.files.destination.discard(video)
        self._formers[heir.id] = aside
        del self._displaced[video.id]


def _is_added(file: PlannedFile) -> bool:
    return file.known is not None and file.known.sha256 == file.sha256 and file.known.stamp != MOVED


def _id_aside(video: Known) -> str:
    return SET_ASIDE + digest(video.id + video.sha256)

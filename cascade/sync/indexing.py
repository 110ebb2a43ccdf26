"""One run of `index`: list every place, add the files that are new or have changed, and then prune."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from cascade.common.escaping import escaped
from cascade.common.tasks import each
from cascade.errors import (
    CovrageError,
    DamageError,
    DecoderKilledError,
    IdTakenError,
    InputError,
    ModelError,
    NotFoundError,
    SettingsError,
)
from cascade.files.discovery import (
    Listing,
    SourceFile,
    fetched,
    is_photo,
    left_out_notes,
    no_videos_note,
    photos_note,
    survey,
)
from cascade.files.links import uri_of
from cascade.format.metadata import as_text, check_metadata
from cascade.format.origins import Known, Lookup
from cascade.records import Indexed, Problem
from cascade.settings import Settings
from cascade.sync.destination import Destination, Metadata, all_known
from cascade.sync.files import FileSync, ModelFailures, PlannedFile, Synced
from cascade.sync.ids import IdAssigner
from cascade.sync.pruning import may_prune, prune
from cascade.sync.renames import Renames
from cascade.sync.sidecars import SidecarStep

_UNCHANGED = Synced("unchanged")


@dataclass(frozen=True)
class Options:
    """See `Interface.index`."""

    replace: bool = False
    prune: bool = False
    rehash: bool = False
    exclude: Sequence[str] = ()
    prefix: str = ""
    concurrency: int = 4
    metadata: Metadata | Path | None = None
    locale: str | None = None
    photos: bool = False
    is_ready: Callable[[SourceFile], bool] | None = None
    transcribe: bool = False


class Indexing:
    def __init__(
        self, destination: Destination, settings: Settings, options: Options, on_progress: Callable[[Indexed], None]
    ) -> None:
        self._destination, self._settings, self._options = destination, settings, options
        self._report, self._on_progress = Indexed(), on_progress
        self._planned: list[PlannedFile] = []
        self._places: set[str] = set()
        # By id, the videos from under a folder that was read whole, whose files are no longer there.
        self._missing: dict[str, Known] = {}
        self._changed: set[str] = set()
        self._held_back: list[PlannedFile] = []
        self._all_whole = True
        self._failed_sizes: set[int] = set()
        self._model_failures = ModelFailures()
        fetch = partial(fetched, settings=settings)
        self._files = FileSync(destination, fetch, options.replace, options.rehash, self._missing, self._changed)
        self._ids = IdAssigner(self._files, self._say)

    async def run(self, places: Sequence[str]) -> Indexed:
        await self._plan(places)
        options, metadata, ready, not_ready = self._options, self._read_metadata(), list[PlannedFile](), []
        for file in self._planned:
            file.metadata = metadata.get(file.id)
            if options.is_ready is None or options.is_ready(file.found):
                ready.append(file)
            else:
                not_ready.append(file)
                self._failed_sizes.add(file.found.size)
        self._report.total = len(ready)
        self._on_progress(self._report)
        await each(lambda file: self._attempt(file, partial(self._sync, file)), ready, options.concurrency)
        if held_back := sorted(self._held_back, key=lambda file: file.id):
            prunes, unread = options.prune and self._all_whole, set(self._failed_sizes)
            renames = Renames(self._files, self._files.add, held_back, prunes, unread)
            await renames.match(not_ready)
            await renames.run(self._attempt, options.concurrency)
        missing = [video for video in self._missing.values() if video.linked]
        if options.prune:
            self._report.removed += await prune(self._destination, missing, self._failed_sizes)
            missing = [video for video in missing if not may_prune(video, self._failed_sizes)]
        self._report.missing = len(missing)
        self._report.failed.sort(key=lambda problem: problem.id)
        return self._report

    async def _plan(self, places: Sequence[str]) -> None:
        ignored: list[str] = []
        exclude, with_photos = self._options.exclude, self._options.photos
        listings = {place: await survey(place, self._settings, exclude, with_photos) for place in dict.fromkeys(places)}
        # A shell's `*` names the sidecars too.
        sidecars = {
            it.place for listing in listings.values() for found in listing.videos for it in found.sidecars or ()
        }
        for place, listing in listings.items():
            if listing.place in sidecars:
                continue
            ignored += listing.ignored
            await self._plan_listing(listing)
            self._all_whole &= _is_whole(listing)
            if self._options.prune and not _is_whole(listing):
                self._say(f"Nothing is pruned from {place}: it is not a folder of videos that could be read whole")
        # A video whose id a file is about to take is not missing.
        for video_id in self._ids.taken:
            self._missing.pop(video_id, None)
        for note in left_out_notes(ignored):
            self._say(note)
        photos = sum(map(is_photo, ignored))
        if not self._planned:
            raise InputError(no_videos_note(f"in {', '.join(places)}", photos))
        if photos:
            self._say(photos_note(photos))

    async def _plan_listing(self, listing: Listing) -> None:
        seen_here = [video async for video in all_known(self._destination, Lookup(under=self._place(listing.place)))]
        listed = self._ids.files_of(listing)
        # Of two places that overlap, the first gives the files their ids.
        planned = [file for file in listed if file.place not in self._places]
        await self._ids.assign(planned, listing, seen_here, self._options.prefix)
        self._planned += planned
        self._changed.update(file.id for file in planned if file.known and not file.untouched)
        self._places.update(file.place for file in planned)
        self._ids.taken |= {file.id: file.found.place for file in planned}
        if _is_whole(listing):
            present = {file.place for file in listed} | set(map(self._place, listing.passed_over))
            for video in seen_here:
                if video.place not in present and await self._destination.is_gone(video) is not False:
                    self._missing[video.id] = video

    def _read_metadata(self) -> Mapping[str, Metadata]:
        """Returns the metadata for each id, from the table or the dict in the options."""
        given, limits = self._options.metadata, self._settings.limits
        if given is None:
            return {}
        if not isinstance(given, Path):
            check_metadata(given, limits)
            return {file.id: given for file in self._planned}
        from cascade.tables.metadata_file import read_metadata

        videos = [replace(file.found, id=file.id) for file in self._planned]
        metadata, unmatched = read_metadata(given, videos, limits, self._options.locale)
        if unmatched:
            self._say(f"Rows of {given} that name no video: {len(unmatched)}, from line {unmatched[0]}")
        if len(metadata) < len(videos):
            self._say(f"Videos with no row in {given}: {len(videos) - len(metadata)}")
        return metadata

    async def _attempt(self, file: PlannedFile, step: Callable[[], Awaitable[Synced | None]]) -> bool:
        """Runs a file's step, counts the outcome or notes the failure, and returns whether it succeeded."""
        try:
            if synced := await step():
                outcome = await self._outcome(file, synced)
                if await self._complete(file, synced) and outcome == "unchanged":
                    outcome = "updated"
                setattr(self._report, outcome, getattr(self._report, outcome) + 1)
            else:
                self._held_back.append(file)
        except CovrageError as error:
            if isinstance(error, ModelError):
                self._model_failures.note_failure()
            if self._model_failures.is_broken or not _is_about_one_video(error):
                raise
            self._failed_sizes.add(file.found.size)
            self._report.failed.append(Problem(id=escaped(file.id), error=escaped(str(error))))
            synced = None
        self._on_progress(self._report)
        return synced is not None

    async def _sync(self, file: PlannedFile) -> Synced | None:
        return _UNCHANGED if self._is_up_to_date(file) else await self._files.sync(file)

    async def _outcome(self, file: PlannedFile, synced: Synced) -> str:
        """Finishes a move, and returns the name of the count that the file belongs to."""
        self._model_failures.note_success(synced)
        self._report.removed += synced.pruned
        before = synced.moved_from
        if before and self._missing.pop(before.id, None) and await self._destination.remove(before):
            return "moved"
        if synced.outcome in ("added", "replaced"):
            for warning in synced.warnings:
                self._say(f"warning: {file.id}: {warning}")
        return synced.outcome

    async def _complete(self, file: PlannedFile, synced: Synced) -> bool:
        """Returns whether the video's words or date have changed."""
        step = SidecarStep(file.id, file.found, file.kept, self._options.rehash, self._options.transcribe)
        if not step.is_due:
            return False
        completed = await step.run(self._destination, self._files.fetch)
        said = synced.warnings if synced.outcome in ("added", "replaced") else ()
        for warning in completed.warnings:
            if warning not in said:
                self._say(f"warning: {file.id}: {warning}")
        return completed.is_updated

    def _is_up_to_date(self, file: PlannedFile) -> bool:
        """Answers from the listing alone, which is what makes a run over an unchanged folder fast."""
        known, metadata = file.known, file.metadata
        if not known or not file.untouched or file.held_back:
            return False
        if self._options.rehash or (known.linked and self._destination.copies):
            return False
        return metadata is None or as_text(metadata, sort_keys=True) == as_text(known.metadata, sort_keys=True)

    def _place(self, place: str) -> str:
        return self._destination.place(uri_of(place))

    def _say(self, note: str) -> None:
        self._report.notes.append(note)
        self._on_progress(self._report)


def _is_whole(listing: Listing) -> bool:
    """Whether this is a folder of videos that was read without errors. An empty folder may be an unmounted drive."""
    return listing.is_folder and bool(listing.videos) and not any(found.error for found in listing.videos)


def _is_about_one_video(error: CovrageError) -> bool:
    kinds = InputError | NotFoundError | ModelError | IdTakenError | DecoderKilledError | DamageError
    return isinstance(error, kinds) and not isinstance(error, SettingsError)

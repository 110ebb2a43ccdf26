"""An import: a folder sync as a job. Its sources are listed while the first videos are being added."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Set
from dataclasses import dataclass
from functools import partial
from itertools import compress

from cascade.common.escaping import escaped
from cascade.common.tasks import each
from cascade.common.urls import WEB_SCHEMES
from cascade.errors import CovrageError, ModelError, NotFoundError, OtherSettingsError, SettingsError
from cascade.files.discovery import SourceFile
from cascade.files.links import uri_of
from cascade.files.places import scheme_of
from cascade.format.origins import Known, Lookup
from cascade.gallery import browsing
from cascade.gallery.dependencies import Dependencies
from cascade.jobs.context import JobContext
from cascade.jobs.executor import Places
from cascade.jobs.kinds.import_plans import Cursor, Entry, Planner, PlanPage, item_error, sources_of
from cascade.jobs.messages import ImportRequest
from cascade.jobs.services import JobServices
from cascade.jobs.state import MOST_ERRORS
from cascade.records import Added
from cascade.sync.destination import FileToAdd, Metadata
from cascade.sync.files import FileSync, ModelFailures, PlannedFile, Synced
from cascade.sync.local import LocalDestination
from cascade.sync.pruning import prune
from cascade.sync.renames import Renames
from cascade.sync.sidecars import Completed, SidecarStep

_PRUNED_TOGETHER = 250
_MOST_NOTES = 100


@dataclass(frozen=True)
class ImportFile:
    """The task that syncs one file."""

    gallery: str
    found: SourceFile
    metadata: Metadata | None
    replace: bool
    link: bool
    rehash: bool
    held_back: bool = False
    reindexing = False

    async def do(self, deps: Dependencies, places: Places) -> tuple[PlannedFile, Synced | None]:
        """Returns the hashed file and its outcome, which is None if it is held back for `Renames`."""
        destination, found = LocalDestination.of(deps, self.gallery, copies=not self.link), self.found
        place = "" if scheme_of(found.place) in WEB_SCHEMES else uri_of(found.place)
        known = await destination.stored(found.id)
        planned = PlannedFile(found, place, found.id, known, metadata=self.metadata, held_back=self.held_back)
        return planned, await FileSync(destination, places.fetched, self.replace, self.rehash).sync(planned)


@dataclass(frozen=True)
class AddFile:
    """The task that adds a file that was held back."""

    gallery: str
    request: FileToAdd
    link: bool
    reindexing = False

    async def do(self, deps: Dependencies, places: Places) -> Added:
        destination = LocalDestination.of(deps, self.gallery, copies=not self.link)
        return await FileSync(destination, places.fetched, self.request.replace).add(self.request)


@dataclass(frozen=True)
class CompleteFile:
    """The task that reads a video's sidecars, and has it transcribed."""

    gallery: str
    step: SidecarStep
    reindexing = False

    async def do(self, deps: Dependencies, places: Places) -> Completed:
        return await self.step.run(LocalDestination.of(deps, self.gallery, copies=False), places.fetched)


class Import:
    def __init__(self, job: JobContext, request: ImportRequest, services: JobServices) -> None:
        self._job, self._state, self._services, self._request = job, job.state, services, request
        self._name, self._sources = job.state.status.id, sources_of(request)
        # Holds the number of each page with work left, and the number of its first file. None ends the queue.
        self._planned: asyncio.Queue[tuple[int, int] | None] = asyncio.Queue()
        # Both hold indexes into the request's sources.
        self._folders: dict[int, str] = {}
        self._incomplete: set[int] = set()
        self._held_back: dict[int, PlannedFile] = {}
        self._model_failures = ModelFailures()

    async def run(self) -> None:
        await each(lambda part: part, [self._plan(), self._job.map(self._waiting(), self._add)])
        if self._held_back:
            await self._follow_renames()
        if self._request.prune and self._state.status.succeeded:
            for source in self._whole_folders():
                await self._prune(source)

    async def _plan(self) -> None:
        planner, status = Planner(self._job, self._request, self._services), self._state.status
        at: Cursor | None = Cursor()
        number, files, errors, notes = 0, 0, [], list[str]()
        first_undone = min({self._state.done_below, *self._state.held_back})
        while at:
            while not (page := await self._stored_page(number)):
                await self._services.job_store.keep(self._name, _plan_file(number), await planner.page(at))
            planner.recall(page)
            errors, notes = page.errors, [*notes, *page.notes][:_MOST_NOTES]
            self._folders |= page.folders
            self._incomplete |= {entry.source for entry in page.entries if entry.error}
            if files + len(page.entries) > first_undone:
                self._planned.put_nowait((number, files))
            at, number, files = page.next, number + 1, files + len(page.entries)
        if status.total is None:
            status.total, status.notes = files + len(errors), [*notes, *status.notes][:_MOST_NOTES]
            status.failed += len(errors)
            status.errors += errors[:MOST_ERRORS]
        self._planned.put_nowait(None)

    async def _stored_page(self, number: int) -> PlanPage | None:
        return await self._services.job_store.load(self._name, _plan_file(number), PlanPage)

    async def _waiting(self) -> AsyncIterator[tuple[int, Entry]]:
        """Yields each file that is not done yet, with its number."""
        while planned := await self._planned.get():
            page_number, first_file = planned
            if not (page := await self._stored_page(page_number)):
                raise NotFoundError(f"the store has lost the plan of import {self._name}")
            for number, entry in enumerate(page.entries, first_file):
                if not self._state.is_done(number):
                    yield number, entry

    async def _add(self, numbered: tuple[int, Entry]) -> None:
        (number, entry), request = numbered, self._request
        if entry.error:
            self._state.record(number, entry.error)
            return
        found = entry.found()
        metadata, held_back = self._sources[entry.source].metadata, entry.held_back or number in self._state.held_back
        task = ImportFile(self._job.gallery, found, metadata, request.replace, request.link, request.rehash, held_back)
        await self._attempt(number, found, partial(self._services.executor.perform, task))

    async def _follow_renames(self) -> None:
        job, request, services = self._job, self._request, self._services
        # A run that takes this job over must know which files were held back, as they may be done by then.
        await job.retrying(job.save, services.check_ready)
        numbers = {self._held_back[number].id: number for number in sorted(self._held_back)}
        # Sources that overlap list a file twice.
        for number in self._held_back.keys() - numbers.values():
            self._state.record(number, None)
        destination = LocalDestination.of(job.deps, job.gallery, copies=not request.link)
        renames = Renames(
            FileSync(destination, services.places.fetched, request.replace, request.rehash),
            lambda file: services.executor.perform(AddFile(job.gallery, file, request.link)),
            [self._held_back[number] for number in numbers.values()],
            prunes=request.prune and len(self._whole_folders()) == len(self._sources),
            unread_sizes=set(self._state.failed_sizes),
        )
        await job.retrying(renames.match, services.check_ready)

        async def attempt(file: PlannedFile, step: Callable[[], Awaitable[Synced]]) -> bool:
            async def renamed() -> tuple[PlannedFile, Synced]:
                return file, await step()

            return await self._attempt(numbers[file.id], file.found, renamed)

        await renames.run(attempt, job.executor.width())

    async def _attempt(
        self, number: int, found: SourceFile, step: Callable[[], Awaitable[tuple[PlannedFile, Synced | None]]]
    ) -> bool:
        """Runs a file's step, records the outcome or the failure, and returns whether it succeeded."""
        try:
            file, synced = await self._job.retrying(step, self._services.check_ready)
            if synced is None:
                self._held_back[number] = file
                self._state.hold_back(number)
            else:
                await self._finish_move(synced)
                await self._complete(file, synced)
                self._state.record(number, None)
        except (OtherSettingsError, SettingsError):
            # Every other file would fail in the same way.
            raise
        except CovrageError as error:
            self._state.record(number, item_error(found.place, found.id, error, self._services))
            if len(self._state.failed_sizes) < MOST_ERRORS:
                self._state.failed_sizes.add(found.size)
            if isinstance(error, ModelError):
                self._model_failures.note_failure()
                if self._model_failures.is_broken:
                    raise CovrageError(f"the model failed on several videos in a row: {error}") from None
            return False
        return True

    async def _finish_move(self, synced: Synced) -> None:
        self._model_failures.note_success(synced)
        job, before = self._job, synced.moved_from
        if before and any(_is_under(before.place, self._folders[source]) for source in self._whole_folders()):
            removing = partial(job.call, _remove_gone, job.gallery, [before], set())
            self._count_removed(await job.retrying(removing, self._services.check_ready))
        self._count_removed(synced.pruned)

    async def _complete(self, file: PlannedFile, synced: Synced) -> None:
        """Does the step for sidecars and speech, and notes the video's warnings."""
        job = self._job
        warnings = synced.warnings if synced.outcome in ("added", "replaced") else []
        step = SidecarStep(file.id, file.found, file.kept, self._request.rehash, self._request.transcribe)
        if step.is_due:
            completing = partial(self._services.executor.perform, CompleteFile(job.gallery, step))
            warnings = [*warnings, *(await job.retrying(completing, self._services.check_ready)).warnings]
        notes = self._state.status.notes
        notes += [escaped(f"warning: {file.id}: {it}") for it in dict.fromkeys(warnings)][: _MOST_NOTES - len(notes)]

    def _whole_folders(self) -> list[int]:
        """The sources that are folders or prefixes, and of which every file could be listed."""
        return sorted(self._folders.keys() - self._incomplete)

    async def _prune(self, source: int) -> None:
        job = self._job

        async def pages(after: str) -> AsyncIterator[tuple[str, list[Known]]]:
            # The `>` keeps a checkpoint at any id apart from the word that marks a finished stage.
            lookup = Lookup(under=self._folders[source], after=after.removeprefix(">") or None)
            while videos := (await browsing.known(job.deps, job.gallery, lookup)).videos:
                for start in range(0, len(videos), _PRUNED_TOGETHER):
                    few = videos[start : start + _PRUNED_TOGETHER]
                    yield f">{few[-1].id}", [video for video in few if video.linked]
                lookup = lookup.model_copy(update={"after": videos[-1].id})

        async def remove_gone(videos: list[Known]) -> int:
            return await job.call(_remove_gone, job.gallery, videos, self._state.failed_sizes)

        await job.map_checkpointed(f"prune {source}", pages, remove_gone, self._count_removed)

    def _count_removed(self, removed: int) -> None:
        self._state.status.removed += removed


async def _remove_gone(deps: Dependencies, gallery: str, videos: list[Known], failed_sizes: Set[int]) -> int:
    """Prunes the videos whose files are gone. An import keeps no whole listing, so each file is looked up."""
    destination = LocalDestination.of(deps, gallery, copies=False)
    gone = await each(destination.is_gone, videos, 8)
    return await prune(destination, compress(videos, gone), failed_sizes)


def _is_under(place: str, folder: str) -> bool:
    return place.startswith(f"{folder.removesuffix('/')}/")


def _plan_file(number: int) -> str:
    return f"plan-{number}.json" if number else "plan.json"

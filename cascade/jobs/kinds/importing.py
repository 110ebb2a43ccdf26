"""An import: a folder sync as a job. Its sources are listed while the first videos are being added."""

import asyncio
from collections.abc import AsyncIterator, Set
from dataclasses import dataclass
from functools import partial
from itertools import compress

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
from cascade.sync.destination import Metadata
from cascade.sync.files import FileSync, ModelFailures, PlannedFile, Synced
from cascade.sync.local import LocalDestination
from cascade.sync.pruning import prune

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
    reindexing = False

    async def do(self, deps: Dependencies, places: Places) -> Synced:
        destination, found = LocalDestination.of(deps, self.gallery, copies=not self.link), self.found
        place = "" if scheme_of(found.place) in WEB_SCHEMES else uri_of(found.place)
        planned = PlannedFile(found, place, found.id, await destination.stored(found.id))
        return await FileSync(destination, places.fetched, self.replace, self.rehash).sync(planned, self.metadata)


class Import:
    def __init__(self, job: JobContext, request: ImportRequest, services: JobServices) -> None:
        self._job, self._state, self._services, self._request = job, job.state, services, request
        self._name, self._sources = job.state.status.id, sources_of(request)
        # Holds the number of each page with work left, and the number of its first file. None ends the queue.
        self._planned: asyncio.Queue[tuple[int, int] | None] = asyncio.Queue()
        # Both hold indexes into the request's sources.
        self._folders: dict[int, str] = {}
        self._incomplete: set[int] = set()
        self._model_failures = ModelFailures()

    async def run(self) -> None:
        await each(lambda part: part, [self._plan(), self._job.map(self._waiting(), self._add)])
        if self._request.prune and self._state.status.succeeded:
            for source in self._whole_folders():
                await self._prune(source)

    async def _plan(self) -> None:
        planner, status = Planner(self._job, self._request, self._services), self._state.status
        at: Cursor | None = Cursor()
        number, files, errors, notes = 0, 0, [], list[str]()
        while at:
            while not (page := await self._stored_page(number)):
                await self._services.job_store.keep(self._name, _plan_file(number), await planner.page(at))
            planner.recall(page)
            errors, notes = page.errors, [*notes, *page.notes][:_MOST_NOTES]
            self._folders |= page.folders
            self._incomplete |= {entry.source for entry in page.entries if entry.error}
            if files + len(page.entries) > self._state.done_below:
                self._planned.put_nowait((number, files))
            at, number, files = page.next, number + 1, files + len(page.entries)
        if status.total is None:
            status.total, status.notes = files + len(errors), notes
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
        number, entry = numbered
        try:
            if not entry.error:
                await self._sync(entry)
        except (OtherSettingsError, SettingsError):
            # Every other file would fail in the same way.
            raise
        except CovrageError as error:
            self._state.record(number, item_error(entry.place, entry.id, error, self._services))
            if self._request.prune and len(self._state.failed_sizes) < MOST_ERRORS:
                self._state.failed_sizes.add(entry.size)
            if isinstance(error, ModelError):
                self._model_failures.note_failure()
                if self._model_failures.is_broken:
                    raise CovrageError(f"the model failed on several videos in a row: {error}") from None
        else:
            self._state.record(number, entry.error)

    async def _sync(self, entry: Entry) -> None:
        job, request, services = self._job, self._request, self._services
        found = SourceFile(entry.id, entry.place, entry.size, modified=entry.modified, etag=entry.etag)
        metadata = self._sources[entry.source].metadata
        task = ImportFile(job.gallery, found, metadata, request.replace, request.link, request.rehash)
        synced: Synced = await job.retrying(partial(services.executor.perform, task), services.check_ready)
        self._model_failures.note_success(synced)
        before = synced.moved_from
        if before and any(_is_under(before.place, self._folders[source]) for source in self._whole_folders()):
            removing = partial(job.call, _remove_gone, job.gallery, [before], set())
            self._count_removed(await job.retrying(removing, services.check_ready))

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

"""An import: its sources are listed while the first videos are being added, and pruned at the end."""

import asyncio
from collections.abc import AsyncIterator
from functools import partial

from cascade.common.tasks import each
from cascade.errors import CovrageError, NotFoundError
from cascade.files.discovery import Listing, SourceFile
from cascade.format.origins import Known, Lookup
from cascade.gallery import browsing
from cascade.jobs.context import JobContext
from cascade.jobs.kinds.import_items import Item, prune
from cascade.jobs.kinds.import_plans import Cursor, Entry, Planner, PlanPage, item_error, sources_of
from cascade.jobs.messages import ImportRequest
from cascade.jobs.services import JobServices
from cascade.jobs.state import MOST_ERRORS

_PRUNED_TOGETHER = 250


class Import:
    def __init__(self, work: JobContext, request: ImportRequest, services: JobServices) -> None:
        self._work, self._state, self._services, self._request = work, work.state, services, request
        self._name, self._sources = work.state.status.id, sources_of(request)
        self._planned: asyncio.Queue[tuple[int, int] | None] = asyncio.Queue()
        """The number of each page with work left, and of its first item."""
        self._folders: dict[int, str] = {}
        self._unread: set[int] = set()

    async def run(self) -> None:
        await each(lambda part: part, [self._plan(), self._work.map(self._waiting(), self._add)])
        for source in sorted(self._folders.keys() - self._unread) if self._request.prune else ():
            await self._prune(source)

    async def _plan(self) -> None:
        planner, job_store = Planner(self._sources, self._find, self._services), self._services.job_store
        at: Cursor | None = Cursor()
        number, items, errors = 0, 0, []
        while at:
            while not (page := await self._page(number)):
                await job_store.keep(self._name, _file(number), await planner.page(at))
            planner.recall(page)
            errors = page.errors
            self._folders |= page.folders
            self._unread |= {entry.source for entry in page.entries if entry.error}
            if items + len(page.entries) > self._state.done_below:
                self._planned.put_nowait((number, items))
            at, number, items = page.next, number + 1, items + len(page.entries)
        if self._state.status.total is None:
            self._state.status.total = items + len(errors)
            self._state.status.failed += len(errors)
            self._state.status.errors += errors[:MOST_ERRORS]
        self._planned.put_nowait(None)

    async def _find(self, place: str, after: str) -> Listing:
        return await self._work.retrying(partial(self._services.places.find, place, after), self._services.check_ready)

    async def _page(self, number: int) -> PlanPage | None:
        stored = await self._services.job_store.file(self._name, _file(number))
        return PlanPage.model_validate_json(stored) if stored else None

    async def _waiting(self) -> AsyncIterator[tuple[int, Entry]]:
        while planned := await self._planned.get():
            if not (page := await self._page(planned[0])):
                raise NotFoundError(f"the store has lost the plan of import {self._name}")
            for number, entry in enumerate(page.entries, planned[1]):
                if not self._state.is_done(number):
                    yield number, entry

    async def _add(self, numbered: tuple[int, Entry]) -> None:
        (number, entry), request, services = numbered, self._request, self._services
        found = SourceFile(entry.id, entry.place, entry.size, modified=entry.modified, etag=entry.etag)
        item = Item(self._work.gallery, found, self._sources[entry.source].metadata, request.replace, request.link)
        error = entry.error
        try:
            if not error:
                await self._work.retrying(partial(services.executor.perform, item), services.check_ready)
        except CovrageError as failure:
            error = item_error(entry.place, entry.id, failure, services)
            if request.prune and len(self._state.failed_sizes) < MOST_ERRORS:
                self._state.failed_sizes.add(entry.size)
        self._state.record(number, error)

    async def _prune(self, source: int) -> None:
        work, status = self._work, self._state.status

        async def linked(after: str) -> AsyncIterator[tuple[str, list[Known]]]:
            lookup = Lookup(under=self._folders[source], after=after.removeprefix(">") or None)
            while videos := (await browsing.known(work.deps, work.gallery, lookup)).videos:
                for start in range(0, len(videos), _PRUNED_TOGETHER):
                    few = videos[start : start + _PRUNED_TOGETHER]
                    # A file that failed may be one of them, moved; it should still find its metadata next time.
                    yield f">{few[-1].id}", [it for it in few if it.linked and it.size not in self._state.failed_sizes]
                lookup = lookup.model_copy(update={"after": videos[-1].id})

        def count(removed: int) -> None:
            status.removed += removed

        if status.succeeded:
            await work.map_checkpointed(f"prune {source}", linked, partial(work.call, prune, work.gallery), count)


def _file(number: int) -> str:
    return f"plan-{number}.json" if number else "plan.json"

"""Starts, reports and cancels jobs. It only reads and writes the store, and leaves the work to a runner."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from cascade.common.urls import WEB_SCHEMES
from cascade.errors import ConflictError, InputError, LimitError, NotFoundError, OverloadedError, UnavailableError
from cascade.files.places import scheme_of, shown
from cascade.format.metadata import check_metadata
from cascade.format.names import check_gallery, check_video_id
from cascade.format.record_store import RecordStore
from cascade.gallery.service import trash
from cascade.jobs.executor import Places
from cascade.jobs.job_store import GalleryRequest, JobStore
from cascade.jobs.kinds.import_plans import sources_of
from cascade.jobs.messages import GalleryJobKind, ImportRequest, ImportStatus, JobList, JobStatus, JobSummary, Report
from cascade.jobs.state import State, began
from cascade.settings import Settings

_CANCEL_SECONDS = 5
_PAUSE_SECONDS = 10
_CREATING_SECONDS = 30


class JobManager:
    def __init__(self, settings: Settings, job_store: JobStore, places: Places, offer: Callable[[str], None]) -> None:
        """`offer` tells a runner of a job, which the runner would otherwise find only when it next polls the store."""
        self._settings, self._job_store, self._places, self._offer = settings, job_store, places, offer
        self._records = RecordStore(job_store.store)
        self._starting = asyncio.Lock()

    async def start_import(self, gallery: str, request: ImportRequest) -> ImportStatus:
        check_gallery(gallery)
        await asyncio.to_thread(self._check, request)
        async with self._starting:
            state = await self._create_within_limit(gallery, request)
        self._offer(state.status.id)
        return state.as_import()

    async def start(self, kind: GalleryJobKind, gallery: str, *, check: bool = False) -> JobStatus:
        """Starts a job, or returns the same job if it is under way. A dropped gallery is gone when this returns."""
        check_gallery(gallery)
        if kind == "drop":
            # An import would make the gallery again, with what it had left to do.
            others = [it.status.id for it in await self._unfinished(gallery) if it.status.kind != "drop"]
            await asyncio.gather(*map(self._cancel, others))
        async with self._starting:
            state = await self._join_or_create(kind, gallery, check)
        self._offer(state.status.id)
        return state.as_job()

    async def outcome(self, name: str) -> Report | None:
        """Waits for a job, and returns its report. In a lasting outage this raises the cause, and the job stays."""
        lease, wait, last_active = self._settings.api.import_lease_seconds, 0.02, time.monotonic()
        while not (state := await self._job_store.state(name)).status.finished:
            status, stalled = state.status, time.monotonic() - last_active
            if status.paused and stalled > _PAUSE_SECONDS:
                raise UnavailableError(f"{status.paused}; the {status.kind} is paused, as job {name}")
            if not state.is_held:
                if stalled > lease + self._settings.service.replacement_seconds:
                    raise UnavailableError(f"nothing is running the {status.kind} yet; it waits as job {name}")
                self._offer(name)
            elif not status.paused:
                last_active = time.monotonic()
            await asyncio.sleep(wait := min(wait * 1.2, 1))
        if state.status.state == "cancelled":
            raise ConflictError(f"the {state.status.kind} of {state.status.gallery} was cancelled")
        if state.status.state == "failed":
            raise state.failure()
        return state.status.report

    async def jobs(self, gallery: str, count: int) -> JobList:
        check_gallery(gallery)
        states = await self._job_store.of_gallery(gallery, count)
        return JobList(jobs=[JobSummary(**dict(state.as_job())) for state in states])

    async def job(self, gallery: str, name: str) -> JobStatus:
        """Returns a job's status. Another gallery's job is treated as if it did not exist."""
        for state in await self._job_store.states([name]):
            if state.status.gallery == gallery:
                return state.as_job()
        raise NotFoundError(f"the gallery {gallery} has no job {name!r}")

    async def cancel(self, gallery: str, name: str) -> JobStatus:
        await self.job(gallery, name)
        return (await self._cancel(name)).as_job()

    async def imports(self, count: int) -> list[ImportStatus]:
        """Returns the newest `count` imports, the newest first."""
        names, found = (await self._job_store.all())[::-1], []
        for start in range(0, len(names), count):
            states = await self._job_store.states(names[start : start + count])
            found += [state.as_import() for state in states if state.status.kind == "import"]
            if len(found) >= count:
                break
        return found[:count]

    async def import_status(self, name: str) -> ImportStatus:
        if (state := await self._job_store.state(name)).status.kind != "import":
            raise NotFoundError(f"there is no import {name!r}")
        return state.as_import()

    async def cancel_import(self, name: str) -> ImportStatus:
        await self.import_status(name)
        return (await self._cancel(name)).as_import()

    async def _create_within_limit(self, gallery: str, request: ImportRequest) -> State:
        """Checks the limit on imports and creates the job in one atomic step, even across the API's replicas."""
        most, state = self._settings.api.max_imports, State.new("import", gallery)
        while True:
            latest, version = await self._job_store.latest_admissions()
            stored = {it.status.id for it in await self._job_store.states(latest)}
            # Another replica may have been admitted a moment ago, and not have created its job yet.
            pending = {name for name in latest if name not in stored and time.time() - began(name) < _CREATING_SECONDS}
            unfinished = {it.status.id for it in await self._unfinished() if it.status.kind == "import"}
            if len(pending | unfinished) >= most:
                raise OverloadedError(f"the server is at its limit of {most} unfinished imports; wait, or cancel one")
            if await self._job_store.admit([*pending, state.status.id], version):
                await self._job_store.create(state, request)
                return state

    async def _join_or_create(self, kind: GalleryJobKind, gallery: str, check: bool) -> State:
        unfinished = await self._unfinished(gallery)
        same = next((it for it in unfinished if it.status.kind == kind and it.status.state != "cancelling"), None)
        try:
            # A repair and a drop are the ways out of a damaged manifest.
            read = (
                self._records.current
                if kind in ("reindex", "transcribe")
                else partial(trash.current_if_readable, self._records)
            )
            generation = await read(gallery)
        except NotFoundError:
            if same and kind == "drop":
                return same
            # An earlier drop that failed may have left files in the trash.
            if kind != "drop" or not await trash.due(self._records, gallery, None):
                raise
            generation = None
        if same and check and not same.check:
            # A check does all that the plain repair had left to do, and two repairs must not rebuild one collection.
            if same.is_held:
                raise ConflictError(f"job {same.status.id} is repairing {gallery} without a check; wait for it")
            await self._cancel(same.status.id)
        elif same and kind != "drop":
            return same
        state = State.new(kind, gallery).model_copy(update={"check": check})
        await self._job_store.create(state, GalleryRequest(generation))
        if kind == "drop":
            await trash.throw_away(self._records, gallery, generation)
        return state

    async def _unfinished(self, gallery: str | None = None) -> list[State]:
        states = await self._job_store.states(await self._job_store.unfinished())
        return [state for state in states if not state.status.finished and gallery in (None, state.status.gallery)]

    async def _cancel(self, name: str) -> State:
        """Cancels a job, and waits a few seconds for the process that holds it to stop."""
        state = await self._job_store.change(name, _cancelled)
        with suppress(TimeoutError):
            async with asyncio.timeout(_CANCEL_SECONDS):
                while not state.status.finished:
                    await asyncio.sleep(0.2)
                    state = await self._job_store.state(name)
        if state.status.finished:
            await self._job_store.close(name)
        return state

    def _check(self, request: ImportRequest) -> None:
        if len(request.sources) > (most := self._settings.api.import_items):
            raise LimitError(f"an import may have at most {most:,} sources (api.import_items)")
        for source in sources_of(request):
            self._places.check(source.url)
            if request.link and scheme_of(source.url) in WEB_SCHEMES:
                raise InputError(f"{shown(source.url)} cannot be linked; only what is in a bucket or a folder can")
            if source.id is not None:
                check_video_id(source.id)
            if source.metadata is not None:
                check_metadata(source.metadata, self._settings.limits)


def _cancelled(state: State) -> State | None:
    if state.status.finished and not state.is_damaged:
        return None
    state.status.state = "cancelling" if state.is_held else "cancelled"
    return state

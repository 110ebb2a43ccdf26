"""Runs one job in this process, for as long as the process holds the job's lease."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from functools import partial

from cascade.errors import CovrageError, DamageError, UnavailableError
from cascade.format.claims import Holder
from cascade.jobs.context import JobContext
from cascade.jobs.job_store import GalleryRequest
from cascade.jobs.kinds.dropping import drop
from cascade.jobs.kinds.import_plans import item_error
from cascade.jobs.kinds.importing import Import
from cascade.jobs.kinds.reindexing import reindex
from cascade.jobs.kinds.repairing import repair
from cascade.jobs.kinds.transcribing import transcribe
from cascade.jobs.messages import ImportRequest, Report
from cascade.jobs.services import JobServices
from cascade.jobs.state import State

# Google Cloud Storage takes one write a second to an object.
_SAVE_SECONDS = 2
_WITH_REPORTS: dict[str, Callable[[JobContext], Awaitable[Report]]] = {
    "repair": repair,
    "reindex": reindex,
    "transcribe": transcribe,
}


class LeasedRun:
    """Steps that were in progress when a run ended are done again by the next run."""

    _state: State

    def __init__(self, name: str, services: JobServices) -> None:
        self._name, self._services, self._job_store = name, services, services.job_store
        self._holder = Holder()
        self._lease = services.settings.api.import_lease_seconds

    async def take(self) -> None:
        """Claims the job and runs it. Returns at once if another process holds the job."""
        with self._holder.held():
            self._state = stored = await self._job_store.change(self._name, self._claim)
            if stored.owner == self._holder.token:
                stored = await self._hold()
        # A state that cannot be read may be a later release's, so its request stays until it is cancelled.
        if stored.status.finished and not stored.is_damaged:
            await self._job_store.close(self._name)

    def _claim(self, state: State) -> State | None:
        if state.is_held or state.status.finished:
            return None
        if state.status.state == "cancelling":
            state.status.state = "cancelled"
        else:
            state.status.state, state.lease_ends = "running", time.time() + self._lease
            state.owner, state.holder = self._holder.token, self._holder
        state.status.paused = None
        return state

    async def _hold(self) -> State:
        running = asyncio.create_task(self._work())
        try:
            while not (await asyncio.wait([running], timeout=min(1, self._lease / 3)))[0]:
                stored = await self._save()
                if stored.owner != self._holder.token or stored.status.state != "running":
                    break
            else:
                running.result()
        finally:
            running.cancel()
            await asyncio.gather(running, return_exceptions=True)
            stored = await self._save(release=True)
        return stored

    async def _checkpoint(self) -> None:
        if (await self._save(now=True)).owner != self._holder.token:
            raise UnavailableError(f"another process has taken job {self._name} over")

    async def _save(self, *, now: bool = False, release: bool = False) -> State:
        def edit(stored: State) -> State | None:
            if stored.owner != self._holder.token or stored.status.finished:
                return None
            status = self._state.status.model_copy(update={"updated": stored.status.updated})
            if stored.status.state == "cancelling" and not status.finished:
                status.state = "cancelled" if release else "cancelling"
            status.paused = None if release else status.paused
            state = self._state.model_copy(update={"status": status, "lease_ends": stored.lease_ends})
            age = time.time() - (stored.lease_ends - self._lease)
            if not (now or release) and age < self._lease / 3 and (age < _SAVE_SECONDS or state == stored):
                return None
            state.lease_ends = 0 if release else time.time() + self._lease
            return state

        # A process that cannot renew its lease must stop before another starts.
        async with asyncio.timeout(self._lease * 2 / 3 - min(1, self._lease / 3)):
            return await self._job_store.change(self._name, edit)

    async def _work(self) -> None:
        state, services = self._state, self._services
        try:
            deps = await services.deps_for(state.status.gallery, reindexing=state.status.kind == "reindex")
            job = JobContext(state, deps, services.executor, self._checkpoint)
            await job.retrying(lambda: self._do(job), services.check_ready, lambda: sum(state.handled.values()))
            state.status.state = "done"
        except CovrageError as error:
            if state.status.kind == "import":
                # An import that an outage has interrupted is resumed by the next run.
                if isinstance(error, UnavailableError) and not isinstance(error, DamageError):
                    raise
                state.status.errors.append(item_error("", None, error, services))
            state.fail(error)

    async def _do(self, job: JobContext) -> None:
        status, request = self._state.status, partial(self._job_store.request, self._name)
        if status.kind == "import":
            await Import(job, await request(ImportRequest), self._services).run()
        elif status.kind == "drop":
            await drop(job, (await request(GalleryRequest)).root)
        else:
            status.report = await _WITH_REPORTS[status.kind](job)
            status.failed = len(status.report.problems)

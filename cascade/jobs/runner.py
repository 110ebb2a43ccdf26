"""Runs each unfinished job that no process holds."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Collection
from contextlib import asynccontextmanager
from contextvars import Context
from typing import get_args

from cascade.errors import NotFoundError
from cascade.jobs.expiry import expire
from cascade.jobs.leased_run import LeasedRun
from cascade.jobs.messages import JobKind
from cascade.jobs.services import JobServices
from cascade.jobs.state import began

log = logging.getLogger(__name__)

_HALF_CREATED_SECONDS = 600
_EXPIRY_SECONDS = 6 * 3600


class Runner:
    def __init__(self, services: JobServices) -> None:
        self._services, self._job_store = services, services.job_store
        self._runs: dict[str, asyncio.Task[None]] = {}
        # A run outlives the request that starts it, so it must not inherit that request's context variables.
        self._context = Context()

    @asynccontextmanager
    async def running(self, resumes: Collection[JobKind] = get_args(JobKind)) -> AsyncIterator[None]:
        """Looks for unfinished jobs of the kinds in `resumes`. Other kinds run only when `take` is called for them.

        On the way out, each job is saved and released, for another process or the next start.
        """
        watchers = [asyncio.create_task(self._watch(resumes)), asyncio.create_task(self._expire())] if resumes else []
        try:
            yield
        finally:
            await _stop(*watchers, *self._runs.values())

    def take(self, name: str) -> None:
        if name not in self._runs:
            self._runs[name] = asyncio.create_task(self._run(name), context=self._context.copy())
            self._runs[name].add_done_callback(lambda _: self._runs.pop(name))

    async def leave(self, name: str) -> None:
        if name in self._runs:
            await _stop(self._runs[name])

    async def _watch(self, resumes: Collection[JobKind]) -> None:
        while True:
            try:
                names = [name for name in await self._job_store.unfinished() if name not in self._runs]
                skipped = {
                    state.status.id
                    for state in await self._job_store.states(names)
                    if state.is_damaged
                    or (not state.status.finished and (state.is_held or state.status.kind not in resumes))
                }
                for name in names:
                    if name not in skipped:
                        self.take(name)
            except Exception as error:
                log.warning("cannot look for unfinished jobs: %s", error)
            await asyncio.sleep(self._services.settings.api.import_lease_seconds / 3)

    async def _expire(self) -> None:
        while True:
            try:
                await expire(self._job_store, time.time())
            except Exception as error:
                log.warning("cannot delete old jobs and playable copies: %s", error)
            await asyncio.sleep(_EXPIRY_SECONDS)

    async def _run(self, name: str) -> None:
        try:
            try:
                await LeasedRun(name, self._services).take()
            except NotFoundError:
                # A process died between the writes that create a job, before it had answered.
                if time.time() - began(name) > _HALF_CREATED_SECONDS:
                    await self._job_store.close(name)
        except Exception as error:
            log.warning("job %s was interrupted, and will be resumed: %r", name, error)


async def _stop(*tasks: asyncio.Task[None]) -> None:
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)

"""Starts, reports and cancels imports, and picks up those that no replica holds."""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from cascade.errors import LimitError, NotFoundError, OverloadedError
from cascade.format.metadata import check_metadata
from cascade.format.names import check_gallery, check_video_id
from cascade.jobs.import_plans import sources_of
from cascade.jobs.import_run import Means, Run
from cascade.jobs.import_store import State, age_of
from cascade.jobs.messages import ImportRequest, ImportStatus

log = logging.getLogger(__name__)

_CANCEL_SECONDS = 5
_HALF_CREATED_SECONDS = 600


class Imports:
    def __init__(self, means: Means) -> None:
        self._means, self._settings, self._import_store = means, means.settings, means.import_store
        self._slots = asyncio.Semaphore(means.settings.api.import_concurrency)
        self._turns: dict[str, asyncio.Task[None]] = {}

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """On the way out each import is saved and released, for another replica or the next start."""
        watcher = asyncio.create_task(self._watch())
        try:
            yield
        finally:
            tasks = [watcher, *self._turns.values()]
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def start(self, gallery: str, request: ImportRequest) -> ImportStatus:
        check_gallery(gallery)
        await asyncio.to_thread(self._check, request)
        if len(await self._import_store.unfinished()) >= (most := self._settings.api.max_imports):
            raise OverloadedError(f"the server is at its limit of {most} unfinished imports; wait, or cancel one")
        status = await self._import_store.create(gallery, request)
        self._try_to_take(status.id)
        return status

    async def status(self, name: str) -> ImportStatus:
        return (await self._import_store.state(name)).status

    async def newest(self, count: int) -> list[ImportStatus]:
        return await self._import_store.newest(count)

    async def cancel(self, name: str) -> ImportStatus:
        """Waits a little for the replica that holds the import to stop."""
        status = (await self._import_store.change(name, _cancelled)).status
        with suppress(TimeoutError):
            async with asyncio.timeout(_CANCEL_SECONDS):
                while not status.finished:
                    await asyncio.sleep(0.2)
                    status = await self.status(name)
        self._try_to_take(name)
        return status

    async def cancel_into(self, gallery: str) -> None:
        """An import would make a dropped gallery again, with what it had left to do."""
        for name in await self._import_store.unfinished():
            with suppress(NotFoundError):
                if (await self.status(name)).gallery == gallery:
                    await self.cancel(name)

    def _check(self, request: ImportRequest) -> None:
        if len(request.sources) > (most := self._settings.api.import_items):
            raise LimitError(f"an import may have at most {most:,} sources (api.import_items)")
        for source in sources_of(request):
            self._means.fetcher.check(source.url)
            if source.id is not None:
                check_video_id(source.id)
            if source.metadata is not None:
                check_metadata(source.metadata, self._settings.limits)

    async def _watch(self) -> None:
        while True:
            try:
                for name in await self._import_store.unfinished():
                    self._try_to_take(name)
            except Exception as error:
                log.warning("cannot look for unfinished imports: %s", error)
            await asyncio.sleep(self._settings.api.import_lease_seconds / 3)

    def _try_to_take(self, name: str) -> None:
        if name not in self._turns:
            self._turns[name] = asyncio.create_task(self._take_turn(name))
            self._turns[name].add_done_callback(lambda _: self._turns.pop(name))

    async def _take_turn(self, name: str) -> None:
        try:
            try:
                await Run(name, self._means, self._slots).take_turn()
            except NotFoundError:
                # A replica died between the two writes that create an import, before it had answered.
                if age_of(name) > _HALF_CREATED_SECONDS:
                    await self._import_store.close(name)
        except Exception:
            log.exception("import %s was interrupted, and will be resumed", name)


def _cancelled(state: State) -> State | None:
    if state.status.finished:
        return None
    state.status.state = "cancelling" if state.is_held else "cancelled"
    return state

"""One replica's turn at one import, for as long as it holds the lease."""

import asyncio
import logging
import random
import time
import uuid
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Protocol, TypeVar

from cascade.common.escaping import escaped
from cascade.errors import CovrageError, OverloadedError, UnavailableError
from cascade.files.discovery import Found
from cascade.files.places import PassingFetchError
from cascade.jobs.import_plans import TypeOf, item_error, make_plan, sources_of
from cascade.jobs.import_store import Entry, ImportStore, Item, Plan, State
from cascade.jobs.messages import ImportRequest, ItemError
from cascade.records import Added
from cascade.settings import Settings
from cascade.storage.store import RefusedWriteError

log = logging.getLogger(__name__)

T = TypeVar("T")
Ingest = Callable[[Item], Awaitable[Added]]


class Finder(Protocol):
    def check(self, place: str) -> None:
        """Refuses a place that may not be read."""

    async def find(self, place: str) -> list[Found]: ...


@dataclass(frozen=True)
class Means:
    """What all imports on one replica work with."""

    settings: Settings
    import_store: ImportStore
    fetcher: Finder
    ingest: Ingest
    check_ready: Callable[[], Awaitable[None]]
    type_of: TypeOf


class Run:
    """Items that were in progress when a turn ended are tried again, which is safe: adding is idempotent."""

    _state: State

    def __init__(self, name: str, means: Means, slots: asyncio.Semaphore) -> None:
        self._name, self._means, self._slots = name, means, slots
        self._settings, self._import_store = means.settings, means.import_store
        self._owner = uuid.uuid4().hex
        self._lease = means.settings.api.import_lease_seconds

    async def take_turn(self) -> None:
        """Returns at once if another replica holds the import."""
        self._state = stored = await self._import_store.change(self._name, self._claim)
        if stored.owner == self._owner:
            stored = await self._hold()
        if stored.status.finished:
            await self._import_store.close(self._name)

    def _claim(self, state: State) -> State | None:
        if state.is_held or state.status.finished:
            return None
        if state.status.state == "cancelling":
            state.status.state = "cancelled"
        else:
            state.status.state, state.owner, state.lease_ends = "running", self._owner, time.time() + self._lease
        return state

    async def _hold(self) -> State:
        work = asyncio.create_task(self._work())
        try:
            while not work.done() and await self._still_wanted():
                await asyncio.wait([work], timeout=min(1, self._lease / 3))
            if work.done():
                work.result()
                self._state.status.state = "done"
        finally:
            work.cancel()
            await asyncio.gather(work, return_exceptions=True)
            stored = await self._save(release=True)
        return stored

    async def _still_wanted(self) -> bool:
        stored = await self._save()
        return stored.owner == self._owner and stored.status.state == "running"

    async def _save(self, *, release: bool = False) -> State:
        def edit(stored: State) -> State | None:
            if stored.owner != self._owner or stored.status.finished:
                return None
            status = self._state.status.model_copy()
            if stored.status.state == "cancelling":
                status.state = "cancelled" if release else "cancelling"
            status.paused = None if release else status.paused
            ends = 0 if release else time.time() + self._lease
            return self._state.model_copy(update={"status": status, "lease_ends": ends})

        # A replica that cannot renew its lease must stop before another starts.
        async with asyncio.timeout(self._lease * 2 / 3):
            return await self._import_store.change(self._name, edit)

    async def _work(self) -> None:
        request = await self._import_store.request(self._name)
        plan = await self._import_store.plan(self._name) or await self._make_plan(request)
        if self._state.status.total is None:
            self._state.status.total = len(plan.entries) + len(plan.errors)
            for error in plan.errors:
                self._state.fail(error)
        waiting = self._waiting(request, plan.entries)
        async with asyncio.TaskGroup() as workers:
            for _ in range(self._settings.api.import_concurrency):
                workers.create_task(self._drain(waiting))

    async def _make_plan(self, request: ImportRequest) -> Plan:
        find = partial(self._patiently, self._means.fetcher.find)
        plan = await make_plan(request, find, self._settings, self._means.type_of)
        return await self._import_store.settle_plan(self._name, plan)

    def _waiting(self, request: ImportRequest, entries: list[Entry]) -> Iterator[tuple[int, Item]]:
        sources, gallery = sources_of(request), self._state.status.gallery
        for number, entry in enumerate(entries):
            if not self._state.is_done(number):
                metadata = sources[entry.source].metadata
                item = Item(place=entry.place, id=entry.id, gallery=gallery, metadata=metadata, replace=request.replace)
                yield number, item

    async def _drain(self, waiting: Iterator[tuple[int, Item]]) -> None:
        for number, item in waiting:
            async with self._slots:
                self._state.record(number, await self._try(item))

    async def _try(self, item: Item) -> ItemError | None:
        try:
            await self._patiently(self._means.ingest, item)
        except CovrageError as error:
            return item_error(item.place, item.id, error, self._means.type_of)
        return None

    async def _patiently(self, call: Callable[..., Awaitable[T]], argument: object) -> T:
        """Waits out a full queue or an outage of the service. What may be the item's own fault gets a few tries."""
        retries = self._settings.retries
        left, wait = retries.count, max(retries.first_wait, 0.01)
        while True:
            try:
                answer = await call(argument)
                self._state.status.paused = None
                return answer
            except OverloadedError:
                pass
            except (UnavailableError, PassingFetchError) as error:
                if isinstance(error, RefusedWriteError) or not await self._is_ready():
                    self._state.status.paused = escaped(str(error))
                elif (left := left - 1) < 0:
                    raise
            except CovrageError:
                raise
            except Exception:
                # Left to end the turn, a bug would be met again by every turn after it.
                log.exception("an item of import %s failed", self._name)
                raise CovrageError(f"the server failed; its log has import {self._name}") from None
            await asyncio.sleep(wait * random.uniform(0.5, 1))
            wait = max(min(wait * 2, retries.longest_wait), 0.01)

    async def _is_ready(self) -> bool:
        try:
            await self._means.check_ready()
        except UnavailableError:
            return False
        return True

"""Imports live in the object store, so that any replica can report, cancel or resume one."""

import asyncio
import re
import secrets
import time
from collections.abc import Callable
from datetime import UTC, datetime

from pydantic import BaseModel, JsonValue

from cascade.errors import NotFoundError
from cascade.jobs.messages import ImportRequest, ImportStatus, ItemError
from cascade.storage.store import Store

_ID = re.compile("[0-9a-f]{32}")
_MOST_ERRORS = 10_000


class Entry(BaseModel):
    source: int
    """Its place among the request's sources, which hold the metadata."""
    place: str
    id: str


class Plan(BaseModel):
    """The request with its prefixes and folders listed. Written once, so an item keeps its number."""

    entries: list[Entry] = []
    errors: list[ItemError] = []


class Item(BaseModel):
    """One video to fetch and add."""

    place: str
    id: str
    gallery: str
    metadata: dict[str, JsonValue] | None = None
    replace: bool = False


class State(BaseModel):
    status: ImportStatus
    owner: str | None = None
    lease_ends: float = 0
    done_below: int = 0
    done_above: set[int] = set()
    """Items finish out of order."""

    @property
    def is_held(self) -> bool:
        return self.lease_ends > time.time()

    def is_done(self, number: int) -> bool:
        return number < self.done_below or number in self.done_above

    def record(self, number: int, error: ItemError | None) -> None:
        self.done_above.add(number)
        while self.done_below in self.done_above:
            self.done_above.remove(self.done_below)
            self.done_below += 1
        if error:
            self.fail(error)
        else:
            self.status.succeeded += 1

    def fail(self, error: ItemError) -> None:
        self.status.failed += 1
        if len(self.status.errors) < _MOST_ERRORS:
            self.status.errors.append(error)


class ImportStore:
    def __init__(self, store: Store, queue: str = "open") -> None:
        """Only those who share a `queue` take over each other's work."""
        self._store, self._open = store, f"imports/{queue}"

    async def create(self, gallery: str, request: ImportRequest) -> ImportStatus:
        now = datetime.now(UTC)
        # Ids sort by age.
        name = f"{int(now.timestamp() * 1000):012x}{secrets.token_hex(10)}"
        state = State(status=ImportStatus(id=name, gallery=gallery, created=now, updated=now))
        await self._store.put(f"{self._open}/{name}/request.json", _dump(request))
        await self._store.put(_state_key(name), _dump(state))
        return state.status

    async def unfinished(self) -> list[str]:
        return await self._store.folders(self._open)

    async def newest(self, count: int) -> list[ImportStatus]:
        names = (await self._store.folders("imports/all"))[::-1][:count]
        found = await asyncio.gather(*(self._store.read(_state_key(name)) for name in names))
        return [State.model_validate_json(stored.data).status for stored in found if stored]

    async def state(self, name: str) -> State:
        return await self.change(name, lambda state: None)

    async def change(self, name: str, edit: Callable[[State], State | None]) -> State:
        """Applies `edit` atomically, unless it returns None, and gives the state as it now stands."""
        while True:
            stored = await self._store.read(_state_key(name)) if _ID.fullmatch(name) else None
            if stored is None:
                raise NotFoundError(f"there is no import {name!r}")
            state = State.model_validate_json(stored.data)
            if (changed := edit(state)) is None:
                return state
            changed.status.updated = datetime.now(UTC)
            if await self._store.swap(_state_key(name), _dump(changed), stored.tag):
                return changed

    async def request(self, name: str) -> ImportRequest:
        return ImportRequest.model_validate_json(await self._store.get(f"{self._open}/{name}/request.json"))

    async def plan(self, name: str) -> Plan | None:
        stored = await self._store.read(f"{self._open}/{name}/plan.json")
        return Plan.model_validate_json(stored.data) if stored else None

    async def settle_plan(self, name: str, plan: Plan) -> Plan:
        """The first plan written stands."""
        first = await self._store.swap(f"{self._open}/{name}/plan.json", _dump(plan), None)
        return plan if first else await self.plan(name) or plan

    async def close(self, name: str) -> None:
        """Keeps the report, and forgets the sources, whose URLs may be signed."""
        await self._store.delete_folder(f"{self._open}/{name}")


def age_of(name: str) -> float:
    return time.time() - int(name[:12], 16) / 1000


def _state_key(name: str) -> str:
    return f"imports/all/{name}/state.json"


def _dump(model: BaseModel) -> bytes:
    return model.model_dump_json().encode()

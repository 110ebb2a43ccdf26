"""Jobs live in the object store, so that any process can report, cancel or resume one."""

import re
from collections.abc import Callable, Iterable
from datetime import UTC, datetime
from typing import TypeVar

from pydantic import BaseModel

from cascade.common.tasks import each
from cascade.errors import NotFoundError
from cascade.jobs.state import State
from cascade.storage.store import Store, Tag, Versioned

M = TypeVar("M", bound=BaseModel)

_ID = re.compile("[0-9a-f]{32}")
# Earlier releases kept their imports under `imports`, and would take any job there for an import.
_ROOTS = ("jobs", "imports")


class JobStore:
    def __init__(self, store: Store, queue: str = "open") -> None:
        """Only processes with the same `queue` take over each other's jobs."""
        self.store, self._queue = store, queue

    async def create(self, state: State, request: BaseModel) -> None:
        name = state.status.id
        await self.store.put(f"jobs/{self._queue}/{name}/request.json", _dump(request))
        await self.store.put(_listed_key(state), b"")
        await self.store.put(f"jobs/all/{name}/state.json", _dump(state))

    async def latest_admissions(self) -> tuple[list[str], Tag | None]:
        """Returns the ids of the imports that were last admitted under the limit, and the version of that list."""
        stored = await self.store.read(f"jobs/admitted/{self._queue}")
        return (stored.data.decode().split(), stored.tag) if stored else ([], None)

    async def admit(self, names: list[str], version: Tag | None) -> bool:
        """Replaces the list of admitted imports. Returns False if another process has changed it since `version`."""
        return bool(await self.store.swap(f"jobs/admitted/{self._queue}", " ".join(names).encode(), version))

    async def unfinished(self) -> list[str]:
        return await self._names(self._queue)

    async def all(self) -> list[str]:
        """Returns the ids of all jobs, the oldest first."""
        return await self._names("all")

    async def of_gallery(self, gallery: str, count: int) -> list[State]:
        """Returns a gallery's newest `count` jobs and all its unfinished ones, the newest first."""
        listed = [key.rpartition("/")[2] for key in await self.store.keys(f"jobs/of/{gallery}")]
        states = await self.states(sorted({*listed[-count:], *await self.unfinished()}, reverse=True))
        return [state for state in states if state.status.gallery == gallery]

    async def states(self, names: Iterable[str]) -> list[State]:
        return [State.model_validate_json(found[1].data) for found in await each(self._read, names) if found]

    async def state(self, name: str) -> State:
        return await self.change(name, lambda state: None)

    async def change(self, name: str, edit: Callable[[State], State | None]) -> State:
        """Applies `edit` atomically, unless it returns None, and gives the state as it now stands."""
        while found := await self._read(name):
            key, stored = found
            state = State.model_validate_json(stored.data)
            if (changed := edit(state)) is None:
                return state
            changed.status.updated = datetime.now(UTC)
            if await self.store.swap(key, _dump(changed), stored.tag):
                return changed
        raise NotFoundError(f"there is no import or other job {name!r}")

    async def file(self, name: str, file: str) -> bytes | None:
        """Reads one of the files that a job keeps until it is finished, such as its request. None if it is absent."""
        for root in _ROOTS:
            if stored := await self.store.read(f"{root}/{self._queue}/{name}/{file}"):
                return stored.data
        return None

    async def load(self, name: str, file: str, kind: type[M]) -> M | None:
        stored = await self.file(name, file)
        return kind.model_validate_json(stored) if stored else None

    async def request(self, name: str) -> bytes:
        if (data := await self.file(name, "request.json")) is None:
            raise NotFoundError(f"the store has lost the request of job {name}")
        return data

    async def keep(self, name: str, file: str, content: BaseModel) -> None:
        """Stores one of a job's files, unless that file exists already."""
        await self.store.swap(f"jobs/{self._queue}/{name}/{file}", _dump(content), None)

    async def close(self, name: str) -> None:
        """Deletes a finished job's request and plan, whose URLs may be signed. Its report stays."""
        for root in _ROOTS:
            await self.store.delete_folder(f"{root}/{self._queue}/{name}")

    async def forget(self, state: State) -> None:
        await self.store.delete(_listed_key(state))
        for root in _ROOTS:
            await self.store.delete_folder(f"{root}/all/{state.status.id}")

    async def _names(self, folder: str) -> list[str]:
        return sorted({name for root in _ROOTS for name in await self.store.folders(f"{root}/{folder}")})

    async def _read(self, name: str) -> tuple[str, Versioned] | None:
        if not _ID.fullmatch(name):
            return None
        for root in _ROOTS:
            if stored := await self.store.read(key := f"{root}/all/{name}/state.json"):
                return key, stored
        return None


def _listed_key(state: State) -> str:
    return f"jobs/of/{state.status.gallery}/{state.status.id}"


def _dump(model: BaseModel) -> bytes:
    return model.model_dump_json().encode()

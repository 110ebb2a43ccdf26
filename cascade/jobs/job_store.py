"""Jobs live in the object store, so that any process can report, cancel or resume one."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from datetime import UTC, datetime
from typing import TypeVar, cast, get_args

from pydantic import BaseModel, RootModel, ValidationError

from cascade.common.tasks import each
from cascade.errors import NotFoundError
from cascade.format.layout import Generation, is_token
from cascade.jobs.messages import JobKind
from cascade.jobs.state import State, damaged_job
from cascade.storage.store import Store, Tag

M = TypeVar("M", bound=BaseModel)

# Earlier releases kept their imports under `imports`, and would take any job there for an import.
_ROOTS = ("jobs", "imports")


class GalleryRequest(RootModel[Generation | None]):
    """The request of any job but an import: the current generation, or None if the manifest could not be read."""


class JobStore:
    def __init__(self, store: Store, queue: str = "open") -> None:
        """Only processes with the same `queue` take over each other's jobs."""
        self.store, self._queue = store, queue

    async def create(self, state: State, request: BaseModel) -> None:
        name = state.status.id
        await self.store.put(f"jobs/{self._queue}/{name}/request.json", _dump(request))
        await self.store.put(_listed_key(state), state.status.kind.encode())
        await self.store.put(f"jobs/all/{name}/state.json", _dump(state))

    async def latest_admissions(self) -> tuple[list[str], Tag | None]:
        """Returns the ids of the imports that were last admitted under the limit, and the version of that list."""
        stored = await self.store.read(f"jobs/admitted/{self._queue}")
        return (list(filter(is_token, stored.data.decode("latin-1").split())), stored.tag) if stored else ([], None)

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
        return [found[0] for found in await each(self._read, names) if found]

    async def state(self, name: str) -> State:
        return await self.change(name, lambda state: None)

    async def change(self, name: str, edit: Callable[[State], State | None]) -> State:
        """Applies `edit` atomically, unless it returns None, and gives the state as it now stands."""
        while found := await self._read(name):
            state, key, tag = found
            was_finished = state.status.finished
            if (changed := edit(state)) is None:
                return state
            changed.status.updated = datetime.now(UTC)
            if await self.store.swap(key, _dump(changed), tag):
                if changed.status.finished and not was_finished:
                    changed.log_end()
                return changed
        raise NotFoundError(f"there is no import or other job {name!r}")

    async def load(self, name: str, file: str, kind: type[M]) -> M | None:
        """Reads one of the files that a job keeps until it is finished, such as its request. None if it is absent."""
        for root in _ROOTS:
            if stored := await self.store.read(f"{root}/{self._queue}/{name}/{file}"):
                with suppress(ValidationError):
                    # Any JSON object would pass for a model whose fields all have defaults.
                    if (content := kind.model_validate_json(stored.data)).model_fields_set:
                        return content
                raise damaged_job(name, file)
        return None

    async def request(self, name: str, kind: type[M]) -> M:
        if (request := await self.load(name, "request.json", kind)) is None:
            raise NotFoundError(f"the store has lost the request of job {name}")
        return request

    async def keep(self, name: str, file: str, content: BaseModel) -> None:
        """Stores one of a job's files, unless that file exists already."""
        await self.store.swap(f"jobs/{self._queue}/{name}/{file}", _dump(content), None)

    async def close(self, name: str) -> None:
        """Deletes a finished job's request and plan, whose URLs may be signed. Its report stays."""
        for root in _ROOTS:
            await self.store.delete_folder(f"{root}/{self._queue}/{name}")

    async def forget(self, state: State) -> None:
        await self.close(state.status.id)
        if state.status.gallery:
            await self.store.delete(_listed_key(state))
        for root in _ROOTS:
            await self.store.delete_folder(f"{root}/all/{state.status.id}")

    async def _names(self, folder: str) -> list[str]:
        names = {name for root in _ROOTS for name in await self.store.folders(f"{root}/{folder}")}
        return sorted(filter(is_token, names))

    async def _read(self, name: str) -> tuple[State, str, Tag] | None:
        """Returns the job's state, with its key and its tag."""
        if not is_token(name):
            return None
        for root in _ROOTS:
            if stored := await self.store.read(key := f"{root}/all/{name}/state.json"):
                with suppress(ValidationError):
                    if (state := State.model_validate_json(stored.data)).status.id == name:
                        return state, key, stored.tag
                return await self._in_place_of_damaged(name), key, stored.tag
        return None

    async def _in_place_of_damaged(self, name: str) -> State:
        """Finds the job's gallery and kind in the galleries' lists. Earlier releases noted no kind there."""
        galleries = await self.store.folders("jobs/of")
        listings = await each(lambda gallery: self.store.read(f"jobs/of/{gallery}/{name}"), galleries)
        for gallery, listed in zip(galleries, listings, strict=True):
            if listed:
                kind = next((it for it in get_args(JobKind) if it.encode() == listed.data), "import")
                return State.damaged(name, cast(JobKind, kind), gallery)
        return State.damaged(name, "import", "")


def _listed_key(state: State) -> str:
    return f"jobs/of/{state.status.gallery}/{state.status.id}"


def _dump(model: BaseModel) -> bytes:
    return model.model_dump_json().encode()

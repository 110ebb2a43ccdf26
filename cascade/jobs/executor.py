"""Those who do the steps of jobs: this process, or on Ray all the ingestion replicas."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from cascade.files.discovery import Listing, SourceFile
from cascade.gallery.dependencies import Dependencies


class Places(Protocol):
    """What imports may read."""

    def check(self, place: str) -> None:
        """Refuses a place that may not be read."""

    async def find(self, place: str, after: str) -> Listing:
        """One page of it."""

    def fetched(self, found: SourceFile) -> AbstractAsyncContextManager[Path]: ...


class Task(Protocol):
    """It can be pickled, and done twice."""

    @property
    def gallery(self) -> str: ...

    async def do(self, deps: Dependencies, places: Places) -> Any: ...


@dataclass(frozen=True)
class Step:
    gallery: str
    function: Callable[..., Awaitable[Any]]
    args: tuple[Any, ...]

    async def do(self, deps: Dependencies, places: Places) -> Any:
        return await self.function(deps, *self.args)


Perform = Callable[[Task], Awaitable[Any]]
DependenciesFor = Callable[[str], Awaitable[Dependencies]]


def here(parts_for: DependenciesFor, places: Places) -> Perform:
    async def perform(task: Task) -> Any:
        return await task.do(await parts_for(task.gallery), places)

    return perform


class StepExecutor:
    def __init__(self, perform: Perform, width: Callable[[], int]) -> None:
        """`width` is how many tasks may be in flight now. The jobs that share a crew take turns."""
        self._perform, self.width = perform, width
        self._free, self._size = asyncio.Semaphore(0), 0

    async def perform(self, task: Task) -> Any:
        while self._size < self.width():
            self._size += 1
            self._free.release()
        await self._free.acquire()
        try:
            return await self._perform(task)
        finally:
            if self._size > self.width():
                self._size -= 1
            else:
                self._free.release()

"""Runs the steps of jobs: in this process, or on Ray across all the ingestion replicas."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from cascade.files.discovery import Listing, SourceFile
from cascade.gallery.dependencies import Dependencies


class Places(Protocol):
    """Reads the files, folders, buckets and URLs that imports are allowed to read."""

    def check(self, place: str) -> None:
        """Refuses a place that may not be read."""

    async def find(self, place: str, after: str, exclude: Sequence[str] = (), photos: bool = False) -> Listing:
        """Lists one page of the videos at a place."""

    def fetched(self, found: SourceFile) -> AbstractAsyncContextManager[Path]:
        """Makes a file available on this machine."""


class Task(Protocol):
    """One step of a job. It can be pickled, and doing it twice does no harm."""

    @property
    def gallery(self) -> str: ...

    @property
    def reindexing(self) -> bool:
        """Whether it needs the models that the gallery is being re-indexed with, instead of its present ones."""

    async def do(self, deps: Dependencies, places: Places) -> Any: ...


@dataclass(frozen=True)
class Step:
    """A task that calls a module's function, with the `Dependencies` of the process that runs it before `args`."""

    gallery: str
    reindexing: bool
    function: Callable[..., Awaitable[Any]]
    args: tuple[Any, ...]

    async def do(self, deps: Dependencies, places: Places) -> Any:
        return await self.function(deps, *self.args)


Perform = Callable[[Task], Awaitable[Any]]


class DependenciesFor(Protocol):
    async def __call__(self, gallery: str, *, reindexing: bool = False) -> Dependencies: ...


class StepExecutor:
    def __init__(self, perform: Perform, width: Callable[[], int]) -> None:
        """`width` returns how many tasks may be in flight now, among all the jobs that share this executor."""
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

"""What a job's code uses to run its steps on the executor, keep checkpoints and wait out outages."""

import asyncio
import logging
import random
from collections import deque
from collections.abc import AsyncIterable, AsyncIterator, Awaitable, Callable, Coroutine
from dataclasses import dataclass
from typing import Any, Self, TypeVar, cast

from cascade.common.escaping import escaped
from cascade.errors import CovrageError, OverloadedError, UnavailableError
from cascade.files.places import PassingFetchError
from cascade.format.layout import DamageError, Generation, LostIndexError
from cascade.gallery.dependencies import Dependencies
from cascade.gallery.reindexing import OnProgress
from cascade.jobs.executor import Step, StepExecutor
from cascade.jobs.local import OwnPlaces
from cascade.jobs.messages import JobKind
from cascade.jobs.state import State
from cascade.records import Repaired
from cascade.storage.store import RefusedWriteError, name_pages

log = logging.getLogger(__name__)

T = TypeVar("T")
R = TypeVar("R")

Pages = Callable[[str], AsyncIterable[tuple[str, list[T]]]]
"""Yields the items after a key in small pages, each with the key at which the page ends."""

_DONE = "done"


@dataclass
class _Page:
    key: str
    items: list[Any]
    answer: Any = None
    is_done: bool = False


@dataclass
class JobContext:
    state: State
    """The job's progress, which the process that holds the job stores from time to time."""
    deps: Dependencies
    executor: StepExecutor
    save: Callable[[], Awaitable[None]]
    """Stores `state` at once."""
    on_progress: OnProgress | None = None

    @classmethod
    def inline(cls, kind: JobKind, gallery: str, deps: Dependencies, on_progress: OnProgress | None = None) -> Self:
        """Makes a context that runs the steps in this process, with no stored job and no waiting for outages."""
        executor = StepExecutor(
            lambda step: step.do(deps, OwnPlaces(deps.settings)), lambda: deps.settings.api.import_concurrency
        )
        return cls(State.new(kind, gallery), deps, executor, lambda: asyncio.sleep(0), on_progress)

    @property
    def gallery(self) -> str:
        return self.state.status.gallery

    def use_generation(self, generation: Generation) -> None:
        if self.state.generation != generation.id:
            self.state.generation, self.state.mended, self.state.status.total = generation.id, Repaired(), None
            self.begin_again(*self.state.marks)

    def begin_again(self, *stages: str) -> None:
        for stage in stages:
            self.state.marks.pop(stage, None)
            self.state.handled.pop(stage, None)

    def is_past(self, stage: str) -> bool:
        return self.state.marks.get(stage) == _DONE

    def is_within(self, stage: str) -> bool:
        return self.state.marks.get(stage, _DONE) != _DONE

    def end(self, stage: str) -> None:
        self.state.marks[stage] = _DONE

    def report_progress(self, done: int) -> None:
        """Records how many videos are done. Videos come and go meanwhile, so the count is capped at the total."""
        status = self.state.status
        status.succeeded = min(done, status.total or 0)
        if self.on_progress:
            self.on_progress(status.succeeded, status.total or 0)

    async def call(self, function: Callable[..., Awaitable[R]], *args: Any) -> R:
        """Runs a module's function on the executor. It is given that process's `Dependencies`, and then `args`."""
        step = Step(self.gallery, self.state.status.kind == "reindex", function, args)
        while True:
            try:
                answer = await self.executor.perform(step)
                self.state.status.paused = None
                return cast(R, answer)
            except OverloadedError:
                await asyncio.sleep(random.uniform(0.1, 0.5))

    async def map(self, items: AsyncIterable[T], do: Callable[[T], Coroutine[Any, Any, None]]) -> None:
        """Calls `do` on each item, as many at once as the executor can take. The first failure cancels the rest."""
        running: set[asyncio.Task[None]] = set()

        async def reap() -> None:
            for task in (await asyncio.wait(running, timeout=1, return_when=asyncio.FIRST_COMPLETED))[0]:
                running.remove(task)
                task.result()

        try:
            async for item in items:
                while len(running) >= self.executor.width():
                    await reap()
                running.add(asyncio.create_task(do(item)))
            while running:
                await reap()
        finally:
            for task in running:
                task.cancel()
            await asyncio.gather(*running, return_exceptions=True)

    async def map_checkpointed(
        self, stage: str, pages: Pages[T], do: Callable[[list[T]], Awaitable[R]], take: Callable[[R], None]
    ) -> None:
        """Maps `do` over a stage's pages, from its checkpoint on. `take` is given the answers in the pages' order."""
        state, in_order = self.state, deque[_Page]()

        async def begun() -> AsyncIterator[_Page]:
            async for key, items in pages(state.marks.setdefault(stage, "")):
                in_order.append(page := _Page(key, items))
                yield page

        async def do_page(page: _Page) -> None:
            page.answer = await do(page.items)
            page.is_done = True
            while in_order and in_order[0].is_done:
                oldest = in_order.popleft()
                state.marks[stage] = oldest.key
                state.handled[stage] = state.handled.get(stage, 0) + len(oldest.items)
                take(oldest.answer)

        if not self.is_past(stage):
            await self.map(begun(), do_page)
            self.end(stage)

    def names(self, folder: str, together: int) -> Pages[str]:
        async def pages(after: str) -> AsyncIterator[tuple[str, list[str]]]:
            async for names in name_pages(self.deps.store, folder, after):
                for start in range(0, len(names), together):
                    few = names[start : start + together]
                    yield few[-1], few

        return pages

    async def retrying(
        self,
        call: Callable[[], Awaitable[R]],
        check_ready: Callable[[], Awaitable[None]],
        progress: Callable[[], object] = lambda: None,
    ) -> R:
        """Retries while a queue is full or an outage lasts. Other transient faults get a few tries in a row."""
        retries, status = self.deps.settings.retries, self.state.status
        tries, wait, reached = 0, 0.0, progress()
        while True:
            try:
                answer = await call()
                status.paused = None
                return answer
            except OverloadedError:
                pass
            except DamageError:
                raise
            except (UnavailableError, PassingFetchError) as error:
                if reached != progress():
                    tries, wait, reached = 0, 0, progress()
                if isinstance(error, RefusedWriteError | LostIndexError) or not await _passes(check_ready):
                    status.paused = escaped(str(error))
                elif (tries := tries + 1) > retries.count:
                    raise
            except CovrageError:
                raise
            except Exception:
                # The job fails here. If a bug only ended this run, every later run would meet it again.
                log.exception("%s %s failed", status.kind, status.id)
                raise CovrageError(f"the server failed; its log has {status.kind} {status.id}") from None
            wait = max(min(wait * 2, retries.longest_wait) if wait else retries.first_wait, 0.01)
            await asyncio.sleep(wait * random.uniform(0.5, 1))


async def _passes(check: Callable[[], Awaitable[None]]) -> bool:
    try:
        await check()
    except OverloadedError:
        pass
    except UnavailableError:
        return False
    return True

"""What a job's own code works with: it spreads steps over the crew, keeps checkpoints and waits out faults."""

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
"""Gives the items after a key, a few at a time, each time with the key that they reach."""

_DONE = "done"


@dataclass
class JobContext:
    state: State
    """Whoever holds the job stores it from time to time."""
    deps: Dependencies
    executor: StepExecutor
    save: Callable[[], Awaitable[None]]
    """Stores it now."""
    on_progress: OnProgress | None = None

    @classmethod
    def inline(cls, kind: JobKind, gallery: str, deps: Dependencies, on_progress: OnProgress | None = None) -> Self:
        """For a caller that does it all itself, with nothing stored and nothing waited out."""
        executor = StepExecutor(
            lambda step: step.do(deps, OwnPlaces(deps.settings)), lambda: deps.settings.api.import_concurrency
        )
        return cls(State.new(kind, gallery), deps, executor, lambda: asyncio.sleep(0), on_progress)

    @property
    def gallery(self) -> str:
        return self.state.status.gallery

    def turn_to(self, generation: Generation) -> None:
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
        """Videos come and go meanwhile, so the count is kept within the total."""
        status = self.state.status
        status.succeeded = min(done, status.total or 0)
        if self.on_progress:
            self.on_progress(status.succeeded, status.total or 0)

    async def call(self, function: Callable[..., Awaitable[R]], *args: Any) -> R:
        """Has the crew run a module's function, which is given its own `Dependencies` first."""
        while True:
            try:
                answer = await self.executor.perform(
                    Step(self.gallery, self.state.status.kind == "reindex", function, args)
                )
                self.state.status.paused = None
                return cast(R, answer)
            except OverloadedError:
                await asyncio.sleep(random.uniform(0.1, 0.5))

    async def map(self, items: AsyncIterable[T], do: Callable[[T], Coroutine[Any, Any, None]]) -> None:
        """As many at once as the crew can take. The first failure cancels the rest."""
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
        """Spreads a stage, from its checkpoint on. `take` gets the answers in order, as the checkpoint passes them."""
        state, in_order = self.state, deque[list[Any]]()

        async def begun() -> AsyncIterator[list[Any]]:
            async for key, items in pages(state.marks.setdefault(stage, "")):
                in_order.append(page := [key, items])
                yield page

        async def one(page: list[Any]) -> None:
            page.append(await do(page[1]))
            while in_order and len(in_order[0]) == 3:
                state.marks[stage], items, answer = in_order.popleft()
                state.handled[stage] = state.handled.get(stage, 0) + len(items)
                take(answer)

        if not self.is_past(stage):
            await self.map(begun(), one)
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
        """Waits out a full queue or an outage. What may be the call's own fault gets a few tries with no progress."""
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
                # Left to end the turn, a bug would be met again by every turn after it.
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

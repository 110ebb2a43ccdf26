"""Batches the calls that arrive while the previous batch is running. No call waits for a timer."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from typing import Any, Generic, TypeVar

from cascade.common import tasks

T = TypeVar("T")
R = TypeVar("R")

_MOST = 256


class Batcher(Generic[T, R]):
    def __init__(
        self,
        work: Callable[[list[T]], Awaitable[Sequence[R]]],
        spawn: Callable[[Coroutine[Any, Any, None]], asyncio.Task[None]] = tasks.start,
    ) -> None:
        """`work` returns one result for each item. If `work` raises, so does every call in the batch."""
        self._work, self._spawn = work, spawn
        self._waiting: list[tuple[T, asyncio.Future[R]]] = []
        self._draining: asyncio.Task[None] | None = None

    async def __call__(self, item: T) -> R:
        """Returns the item's result. Its batch starts after this call, and runs on if the caller is cancelled."""
        result: asyncio.Future[R] = asyncio.get_running_loop().create_future()
        result.add_done_callback(tasks.failed)
        self._waiting.append((item, result))
        if self._draining is None or self._draining.done():
            self._draining = self._spawn(self._drain())
        return await asyncio.shield(result)

    async def _drain(self) -> None:
        while self._waiting:
            batch, self._waiting = self._waiting[:_MOST], self._waiting[_MOST:]
            try:
                for (_, result), value in zip(batch, await self._work([item for item, _ in batch]), strict=True):
                    result.set_result(value)
            except Exception as error:
                for _, result in batch:
                    result.set_exception(error)
            finally:
                for _, result in batch:
                    result.cancel()

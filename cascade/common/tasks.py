"""Runs coroutines concurrently, without leaking tasks or leaving exceptions unretrieved."""

import asyncio
import threading
from collections.abc import Awaitable, Callable, Coroutine, Iterable, Sized
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")

terminating = threading.Event()
"""Set once a signal other than Ctrl-C has told this process to end. Its jobs are then left to be resumed."""


async def each(work: Callable[[T], Awaitable[R]], items: Iterable[T], at_once: int = 16) -> list[R]:
    """Maps `work` over the items, in order. The first failure cancels the rest, awaits them, and is re-raised."""
    results: dict[int, R] = {}
    waiting = enumerate(items)

    async def worker() -> None:
        for place, item in waiting:
            results[place] = await work(item)

    try:
        async with asyncio.TaskGroup() as group:
            for _ in range(min(at_once, len(items)) if isinstance(items, Sized) else at_once):
                group.create_task(worker())
    except ExceptionGroup as failures:
        raise failures.exceptions[0] from failures.exceptions[0].__cause__
    return [results[place] for place in range(len(results))]


async def together(calls: Iterable[Awaitable[R]]) -> list[R]:
    """Awaits all the calls at once. The first failure cancels the rest, and does not wait for them."""
    tasks = [asyncio.ensure_future(call) for call in calls]
    try:
        return await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()


def start(work: Coroutine[Any, Any, R], **options: Any) -> asyncio.Task[R]:
    """Starts a task whose failure asyncio does not log, even if nobody awaits it."""
    task = asyncio.create_task(work, **options)
    task.add_done_callback(failed)
    return task


def failed(task: asyncio.Future[Any]) -> bool:
    return task.done() and (task.cancelled() or task.exception() is not None)

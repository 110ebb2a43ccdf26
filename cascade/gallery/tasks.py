"""Bounded concurrency that leaves nothing running."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")


async def each(work: Callable[[T], Awaitable[R]], items: Iterable[T], at_once: int = 16) -> list[R]:
    """The results, in order. The first failure cancels the rest, waits for them, and is raised as it is."""
    results: dict[int, R] = {}
    waiting = enumerate(items)

    async def worker() -> None:
        for place, item in waiting:
            results[place] = await work(item)

    try:
        async with asyncio.TaskGroup() as group:
            for _ in range(at_once):
                group.create_task(worker())
    except ExceptionGroup as failures:
        raise failures.exceptions[0] from failures.exceptions[0].__cause__
    return [results[place] for place in range(len(results))]

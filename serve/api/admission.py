"""Work starts only if there is room for it, and stops when its caller has gone."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Iterator
from contextlib import asynccontextmanager, contextmanager
from typing import TypeVar

from fastapi import Request
from starlette.requests import ClientDisconnect

from cascade.errors import OverloadedError

T = TypeVar("T")


class Slots:
    """Limits how many requests run at once. More are refused at once, as a queue would only delay the refusal."""

    def __init__(self, count: int, what: str) -> None:
        self._count, self._what, self._taken = count, what, 0

    @contextmanager
    def take(self) -> Iterator[None]:
        if self._taken >= self._count:
            raise OverloadedError(f"the server is at its limit of {self._count} {self._what}; try again shortly")
        self._taken += 1
        try:
            yield
        finally:
            self._taken -= 1


@asynccontextmanager
async def attended(request: Request, work: Awaitable[T]) -> AsyncIterator[asyncio.Future[T]]:
    """Runs `work` until the block ends or the client disconnects. The body must have been read."""
    task = asyncio.ensure_future(work)
    watcher = asyncio.create_task(_until_disconnect(request))
    watcher.add_done_callback(lambda _: task.cancel())
    try:
        yield task
    finally:
        watcher.cancel()
        await asyncio.gather(task, watcher, return_exceptions=True)


async def outcome(task: asyncio.Future[T]) -> T:
    await asyncio.wait([task])
    if task.cancelled():
        raise ClientDisconnect
    return task.result()


async def while_connected(request: Request, work: Awaitable[T]) -> T:
    async with attended(request, work) as task:
        return await outcome(task)


async def _until_disconnect(request: Request) -> None:
    while (await request.receive())["type"] != "http.disconnect":
        pass

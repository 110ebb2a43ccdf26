"""Keeps a backend open only while it is in use."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager

from covrage.interface import Interface

OpenBackend = Callable[[], AbstractAsyncContextManager[Interface]]


class OnDemand:
    """An agent's host keeps its servers running for days, and the local data can have only one owner."""

    def __init__(self, open_backend: OpenBackend, idle_seconds: float = 60) -> None:
        self._open, self._idle_seconds = open_backend, idle_seconds
        self._wanted, self._users = asyncio.Event(), 0
        self._opened = asyncio.Future[Interface]()

    @asynccontextmanager
    async def use(self) -> AsyncIterator[Interface]:
        self._users += 1
        self._wanted.set()
        try:
            yield await asyncio.shield(self._opened)
        finally:
            self._users -= 1

    async def run(self) -> None:
        """Opens and closes the backend until it is cancelled. After a failure, the next use tries again."""
        while await self._wanted.wait():
            try:
                async with self._open() as backend:
                    self._opened.set_result(backend)
                    while self._users or self._wanted.is_set():
                        self._wanted.clear()
                        await asyncio.sleep(self._idle_seconds)
                    self._opened = asyncio.Future()
            except Exception as error:
                self._wanted.clear()
                self._opened.set_exception(error)
                self._opened = asyncio.Future()

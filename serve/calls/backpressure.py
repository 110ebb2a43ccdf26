"""Flow control between Ray Serve's HTTP proxy and an API replica, which have none of their own.

Each would take a body as fast as it comes, and keep it in memory. So a middleware at each end reports the bytes that
it has passed on, and sends no more than a window ahead of the other end's reports.
"""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager

from starlette.datastructures import Headers
from starlette.middleware import Middleware
from starlette.types import ASGIApp, Message, Receive, Scope, Send

WINDOW_BYTES = 8 << 20
_REPORT_BYTES = WINDOW_BYTES // 4
_PACED, _PASSED = "covrage.paced", "covrage.passed"


def proxy_middleware() -> list[Middleware]:
    return [Middleware(ProxyEnd)]


class ProxyEnd:
    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http" or not _may_be_large(scope):
            await self._app(scope, receive, send)
            return
        to_replica: asyncio.Queue[Message] = asyncio.Queue()
        window = _Window(to_replica.put)

        async def from_client(message: Message) -> None:
            await window.spend(message)
            to_replica.put_nowait(message)

        async def to_client(message: Message) -> None:
            if not window.takes_report(message):
                await send(message)
                await window.passed(message)

        async with _reading(receive, from_client):
            await self._app({**scope, _PACED: True}, to_replica.get, to_client)


class ReplicaEnd:
    def __init__(self, app: ASGIApp, idle_seconds: float) -> None:
        self._app, self._idle_seconds = app, idle_seconds

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if _PACED not in scope:
            await self._app(scope, receive, send)
            return
        arrived: asyncio.Queue[Message] = asyncio.Queue()
        window = _Window(send)

        async def from_proxy(message: Message) -> None:
            if not window.takes_report(message):
                arrived.put_nowait(message)

        async def to_app() -> Message:
            message = await arrived.get()
            if message["type"] == "http.disconnect":
                # The message is put back, so that every listener receives the disconnect.
                arrived.put_nowait(message)
            await window.passed(message)
            return message

        async def to_proxy(message: Message) -> None:
            # A client that has stopped reading must not keep its place in the replica.
            async with asyncio.timeout(self._idle_seconds):
                await window.spend(message)
            await send(message)

        async with _reading(receive, from_proxy):
            await self._app(scope, to_app, to_proxy)


class _Window:
    """Counts, at one end, the bytes sent that are unacknowledged and the bytes received that are unreported."""

    def __init__(self, report: Send) -> None:
        self._report, self._ahead, self._unreported = report, 0, 0
        self._reported = asyncio.Event()

    async def spend(self, message: Message) -> None:
        """Waits until the other end has room for the message, and counts its bytes as sent."""
        size = len(message.get("body", b""))
        while size and self._ahead >= WINDOW_BYTES:
            self._reported.clear()
            await self._reported.wait()
        self._ahead += size

    def takes_report(self, message: Message) -> bool:
        if message["type"] != _PASSED:
            return False
        self._ahead -= message["bytes"]
        self._reported.set()
        return True

    async def passed(self, message: Message) -> None:
        self._unreported += len(message.get("body", b""))
        if self._unreported >= _REPORT_BYTES:
            size, self._unreported = self._unreported, 0
            await self._report({"type": _PASSED, "bytes": size})


def _may_be_large(scope: Scope) -> bool:
    headers = Headers(scope=scope)
    declared = int(headers.get("content-length", 0))
    return declared > WINDOW_BYTES or "transfer-encoding" in headers or scope["path"].endswith(("/media", "/clip"))


@asynccontextmanager
async def _reading(receive: Receive, on_message: Callable[[Message], Awaitable[None]]) -> AsyncIterator[None]:
    async def read() -> None:
        try:
            while (message := await receive())["type"] != "http.disconnect":
                await on_message(message)
        finally:
            # This also runs if the proxy has died, or the request would wait for ever.
            await on_message({"type": "http.disconnect"})

    task = asyncio.create_task(read())
    try:
        yield
    finally:
        task.cancel()
        await asyncio.gather(task, return_exceptions=True)

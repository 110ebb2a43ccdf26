"""Runs the HTTP API under uvicorn, from its start to its draining."""

import asyncio
import logging
import os
import socket
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager
from math import ceil

import prometheus_client
import uvicorn
from fastapi import FastAPI
from starlette.middleware import Middleware
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from cascade.errors import UnavailableError
from cascade.settings import Settings
from serve import logs
from serve.api import create_app
from serve.api.problems import respond
from serve.local.claims import free_port, require_free_data
from serve.local.service import stop_signals
from serve.metrics import Metrics
from serve.server_file import ServerFile
from serve.single.engine import ServedEngine
from serve.tracing import RequestSpan, Tracing, from_environment


def run(settings: Settings, host: str, port: int, on_ready: Callable[[str], None]) -> None:
    """Serves until SIGINT or SIGTERM, then drains. A second signal cuts the draining short."""
    settings.api.check_listening(host)
    require_free_data(settings)
    logs.configure(settings.service.log_level, "api", str(os.getpid()))
    logging.getLogger("uvicorn").handlers = logging.getLogger("serve").handlers
    # Ray exports no `_created` series.
    prometheus_client.disable_created_metrics()  # type: ignore[no-untyped-call]
    asyncio.run(_serve(settings, host, free_port(host, port), on_ready))


@asynccontextmanager
async def listening(
    app: FastAPI,
    settings: Settings,
    host: str,
    port: int,
    metrics: Metrics | None = None,
    tracing: Tracing | None = None,
) -> AsyncIterator[tuple[str, uvicorn.Server]]:
    """Yields the URL and its server. On the way out, requests under way get `service.drain_seconds` to finish."""
    app.add_middleware(logs.RequestLog, metrics)
    if tracing:
        app.add_middleware(RequestSpan, tracing)
    # This goes innermost, so that its answers get a request id and the usual headers.
    app.user_middleware.append(Middleware(_SendTimeout, settings.api.idle_seconds))
    config = uvicorn.Config(
        app,
        log_config=None,
        access_log=False,
        timeout_graceful_shutdown=ceil(settings.service.drain_seconds),
        ws="none",
    )
    server = _Server(config)
    with socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET) as listener:
        name = f"[{host}]" if ":" in host else host
        url = f"http://{name}:{listener.getsockname()[1]}"
        serving = asyncio.create_task(server.serve([listener]))
        try:
            while not server.started:
                if (await asyncio.wait([serving], timeout=0.01))[0]:
                    raise UnavailableError("the HTTP server did not start")
            yield url, server
        finally:
            server.should_exit = True
            await serving


async def _serve(settings: Settings, host: str, port: int, on_ready: Callable[[str], None]) -> None:
    stopping, server = asyncio.Event(), None

    def stop() -> None:
        if stopping.is_set() and server:
            for request in server.server_state.tasks:
                request.cancel()
        stopping.set()

    for number in stop_signals():
        asyncio.get_running_loop().add_signal_handler(number, stop)
    async with AsyncExitStack() as cleanup:
        if tracing := from_environment("api", str(os.getpid())):
            cleanup.push_async_callback(tracing.close)
        file = cleanup.enter_context(ServerFile(settings))
        engine = await cleanup.enter_async_context(ServedEngine.open(settings))
        await engine.check()
        app = create_app(settings, engine, metrics=engine.metrics_page, owner_key=file.key)
        url, server = await cleanup.enter_async_context(listening(app, settings, host, port, engine.metrics, tracing))
        cleanup.enter_context(file.showing(url))
        on_ready(url)
        await stopping.wait()


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """The caller handles the signals, as the data must still be closed after the server has stopped."""
        yield


class _SendTimeout:
    """Ends a response whose client has stopped reading, and answers a request that the draining has cut short."""

    def __init__(self, app: ASGIApp, idle_seconds: float) -> None:
        self._app, self._idle_seconds = app, idle_seconds

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        has_begun = False

        async def send_in_time(message: Message) -> None:
            nonlocal has_begun
            has_begun = True
            async with asyncio.timeout(self._idle_seconds):
                await send(message)

        try:
            await self._app(scope, receive, send_in_time)
        except asyncio.CancelledError:
            if not has_begun:
                await respond(UnavailableError("the server is stopping"), scope)(scope, receive, send)
        except TimeoutError:
            # uvicorn closes the connection of a response that was begun and not finished.
            if not has_begun:
                raise

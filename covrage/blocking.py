"""The client for code that is not async: the async one, run on a thread of its own."""

import asyncio
import functools
import threading
import weakref
from collections.abc import AsyncGenerator, Awaitable, Callable, Generator
from typing import Concatenate, ParamSpec, Self, TypeVar

from covrage.client import AsyncClient

P = ParamSpec("P")
T = TypeVar("T")


def _blocking(method: Callable[Concatenate[AsyncClient, P], Awaitable[T]]) -> Callable[Concatenate["Client", P], T]:
    @functools.wraps(method)
    def call(self: "Client", /, *args: P.args, **kwargs: P.kwargs) -> T:
        return self._wait(lambda: method(self._client, *args, **kwargs))

    return call


def _blocking_stream(
    method: Callable[Concatenate[AsyncClient, P], AsyncGenerator[T]],
) -> Callable[Concatenate["Client", P], Generator[T]]:
    @functools.wraps(method)
    def call(self: "Client", /, *args: P.args, **kwargs: P.kwargs) -> Generator[T]:
        items = method(self._client, *args, **kwargs)
        try:
            while (item := self._wait(lambda: anext(items, None))) is not None:
                yield item
        finally:
            # An interrupted step is being cancelled, which closes the generator itself.
            if self._stop.alive and not getattr(items, "ag_running", False):
                self._wait(items.aclose)

    return call


class Client:
    """Safe to share between threads, and usable where a loop already runs, as in a notebook."""

    def __init__(
        self,
        url: str = "http://localhost:8000",
        api_key: str | None = None,
        *,
        timeout: float | None = None,
        retries: int = 3,
    ) -> None:
        self._client = AsyncClient(url, api_key, timeout=timeout, retries=retries)
        self._loop, stopping = asyncio.new_event_loop(), asyncio.Event()
        self._thread = threading.Thread(target=_serve, args=(self._loop, self._client, stopping), daemon=True)
        self._thread.start()
        self._stop = weakref.finalize(self, self._loop.call_soon_threadsafe, stopping.set)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._stop()
        self._thread.join()

    def _wait(self, start: Callable[[], Awaitable[T]]) -> T:
        if not (self._stop.alive and self._thread.is_alive()):
            raise RuntimeError("this client is closed, or was made before a fork; make a new one")
        if threading.current_thread() is self._thread:
            raise RuntimeError("a callback cannot use the client that is calling it; loop over `stream` instead")

        async def work() -> T:
            return await start()

        future = asyncio.run_coroutine_threadsafe(work(), self._loop)
        try:
            return future.result()
        finally:
            future.cancel()

    search = _blocking(AsyncClient.search)
    stream = _blocking_stream(AsyncClient.stream)
    add = _blocking(AsyncClient.add)
    video = _blocking(AsyncClient.video)
    videos = _blocking(AsyncClient.videos)
    remove = _blocking(AsyncClient.remove)
    galleries = _blocking(AsyncClient.galleries)
    gallery = _blocking(AsyncClient.gallery)
    drop = _blocking(AsyncClient.drop)
    repair = _blocking(AsyncClient.repair)
    reindex = _blocking(AsyncClient.reindex)
    thumbnail = _blocking(AsyncClient.thumbnail)
    frames = _blocking(AsyncClient.frames)
    download = _blocking(AsyncClient.download)
    start_import = _blocking(AsyncClient.start_import)
    import_status = _blocking(AsyncClient.import_status)
    wait_for_import = _blocking(AsyncClient.wait_for_import)
    cancel_import = _blocking(AsyncClient.cancel_import)
    imports = _blocking(AsyncClient.imports)
    info = _blocking(AsyncClient.info)
    check = _blocking(AsyncClient.check)


def _serve(loop: asyncio.AbstractEventLoop, client: AsyncClient, stopping: asyncio.Event) -> None:
    async def until_stopped() -> None:
        async with client:
            await stopping.wait()

    with asyncio.Runner(loop_factory=lambda: loop) as runner:
        runner.run(until_stopped())

"""Runs async code for callers that are not async, on a thread with a loop of its own."""

import asyncio
import functools
import threading
import weakref
from collections.abc import AsyncGenerator, Awaitable, Callable, Generator
from concurrent.futures import Future
from contextlib import AbstractAsyncContextManager, suppress
from typing import Any, Concatenate, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")


class Background:
    """Holds `opened` open as `target`, until `close` or until nothing refers to this any more."""

    def __init__(self, opened: AbstractAsyncContextManager[Any]) -> None:
        self._loop, stopping, started = asyncio.new_event_loop(), asyncio.Event(), Future[Any]()
        self._thread = threading.Thread(target=_serve, args=(self._loop, opened, started, stopping), daemon=True)
        self._stop = weakref.finalize(self, _set, self._loop, stopping)
        self._thread.start()
        try:
            self.target = started.result()
        except BaseException:
            self._stop()
            raise

    @property
    def running(self) -> bool:
        return self._stop.alive and self._thread.is_alive()

    def wait(self, start: Callable[[], Awaitable[T]]) -> T:
        """Runs `start()` on the background loop, and returns its result. Ctrl-C cancels the work."""
        if not self.running:
            raise RuntimeError("this is closed, or was made before a fork; make a new one")
        if threading.current_thread() is self._thread:
            raise RuntimeError("a callback cannot use the object that is calling it; loop over `stream` instead")

        async def work() -> T:
            return await start()

        future = asyncio.run_coroutine_threadsafe(work(), self._loop)
        try:
            return future.result()
        finally:
            future.cancel()

    def close(self) -> None:
        self._stop()
        self._thread.join()


def blocking(method: Callable[Concatenate[Any, P], Awaitable[T]]) -> Callable[Concatenate[Any, P], T]:
    """Makes a method that calls the one of the same name on the target of `self._background`, and waits for it."""

    # The method's `__dict__` is left out, because it says that the method is abstract.
    @functools.wraps(method, updated=())
    def call(self: Any, /, *args: P.args, **kwargs: P.kwargs) -> T:
        answer: T = self._background.wait(lambda: getattr(self._background.target, method.__name__)(*args, **kwargs))
        return answer

    return call


def blocking_stream(
    method: Callable[Concatenate[Any, P], AsyncGenerator[T]],
) -> Callable[Concatenate[Any, P], Generator[T]]:
    """As `blocking`, for a method that yields."""

    @functools.wraps(method)
    def call(self: Any, /, *args: P.args, **kwargs: P.kwargs) -> Generator[T]:
        background = self._background
        items = getattr(background.target, method.__name__)(*args, **kwargs)
        try:
            while (item := background.wait(lambda: anext(items, None))) is not None:
                yield item
        finally:
            # An interrupted step is being cancelled, which closes the generator itself.
            if background.running and not items.ag_running:
                background.wait(items.aclose)

    return call


def _set(loop: asyncio.AbstractEventLoop, event: asyncio.Event) -> None:
    # The loop is closed already if opening failed.
    with suppress(RuntimeError):
        loop.call_soon_threadsafe(event.set)


def _serve(
    loop: asyncio.AbstractEventLoop,
    opened: AbstractAsyncContextManager[Any],
    started: Future[Any],
    stopping: asyncio.Event,
) -> None:
    async def until_stopped() -> None:
        async with opened as target:
            started.set_result(target)
            await stopping.wait()

    try:
        with asyncio.Runner(loop_factory=lambda: loop) as runner:
            runner.run(until_stopped())
    except BaseException as error:
        if started.done():
            raise
        started.set_exception(error)

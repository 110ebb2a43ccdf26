"""Runs small models on the CPU, a picture or a text to a thread.

Left to itself, a runtime spreads each operation over all cores and waits for the slowest, which on a busy machine takes
many times as long as one thread does. Threads that each have a picture of their own never wait for each other.
"""

import asyncio
import os
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from cascade.common import timing
from cascade.common.tasks import together

T = TypeVar("T")
R = TypeVar("R")

_INDEXING_NICENESS = 10
_starting = threading.Lock()


def thread_count() -> int:
    asked = os.environ.get("OMP_NUM_THREADS", "")
    if asked.isdecimal() and int(asked):
        return int(asked)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return cores or 1


class ModelThreads:
    """Queries and indexing each have a thread a core, so that a query never queues behind a gallery's frames."""

    def __init__(self, name: str, prepare_thread: Callable[[], None] = lambda: None) -> None:
        def prepare_for_indexing() -> None:
            prepare_thread()
            lower_priority()

        self._for_queries = ThreadPoolExecutor(thread_count(), f"{name}-query", prepare_thread)
        self._for_indexing = ThreadPoolExecutor(thread_count(), f"{name}-index", prepare_for_indexing)

    async def map(self, work: Callable[[T], R], items: Iterable[T], *, indexing: bool = False) -> list[R]:
        threads = self._for_indexing if indexing else self._for_queries
        with _queued(work) as timed:
            return await together(asyncio.wrap_future(threads.submit(timed, item)) for item in items)

    async def run(self, work: Callable[..., R], *arguments: object) -> R:
        """Runs one piece of a query's work."""
        return await run_in(self._for_queries, work, *arguments)

    async def check_health(self) -> None:
        """Waits for as long as all the threads for queries are stuck."""
        await self.run(str)


async def run_in(threads: ThreadPoolExecutor, work: Callable[..., R], *arguments: object) -> R:
    """Runs a model's work in one of its threads, and times the wait for that thread apart from the work."""
    with _queued(work) as timed:
        return await asyncio.wrap_future(threads.submit(timed, *arguments))


@contextmanager
def _queued(work: Callable[..., R]) -> Iterator[Callable[..., R]]:
    """Yields a function to submit in place of `work`. The time until a thread first calls it is a wait."""
    if (span := timing.current()) is None:
        yield work
        return
    queue = span.child("thread queue", "waiting")

    def timed(*arguments: object) -> R:
        queue.end()
        started = time.perf_counter()
        result = work(*arguments)
        # Without this, the time would count as waiting whenever another part of the same call is still queued.
        span.add([(started, time.perf_counter(), "model")])
        return result

    try:
        yield timed
    finally:
        queue.end()


async def in_daemon_thread(work: Callable[[], T]) -> T:
    """Like `asyncio.to_thread`, but Ctrl-C does not have to wait for a download or an engine's start."""
    outcome: Future[T] = Future()
    outcome.set_running_or_notify_cancel()

    def run() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return await asyncio.wrap_future(outcome)


def lower_priority() -> None:
    """Lowers this thread's priority, so that queries get a core first. Only Linux has per-thread priorities."""
    if sys.platform == "linux":
        with suppress(OSError):
            os.nice(_INDEXING_NICENESS)


def _keep_torch_to_this_thread() -> None:
    import torch

    with _starting:
        default = torch.get_num_threads()
        torch.set_num_threads(1)
        # That call also set the default for the program's later threads. Only another thread can undo that.
        undo = threading.Thread(target=torch.set_num_threads, args=(default,))
        undo.start()
        undo.join()


TORCH_THREADS = ModelThreads("torch", _keep_torch_to_this_thread)


def fastest_type() -> Any:
    """Returns bfloat16 if the CPU has instructions for it, which halves the time. Emulated, it is far slower."""
    import torch

    has = torch.cpu.get_capabilities()
    native = torch.backends.mkldnn.is_available() and any(map(has.get, ("avx512_bf16", "amx_bf16", "bf16")))
    return torch.bfloat16 if native else torch.float32

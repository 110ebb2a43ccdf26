"""Finds every process that a drill has started, however it was orphaned, and watches their memory."""

import asyncio
import ctypes
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress

import psutil

from tests.drills.harness.run import Run, Stuck, remaining

MIB = 1 << 20
_PR_SET_CHILD_SUBREAPER = 36


def adopt_orphans() -> None:
    """Whatever this process starts then stays among its descendants."""
    if ctypes.CDLL(None, use_errno=True).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0):
        raise OSError(ctypes.get_errno(), "cannot adopt orphaned processes")


def titles(processes: Iterable[psutil.Process]) -> dict[psutil.Process, str]:
    """Of those that still run."""
    found = {}
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                found[process] = " ".join(process.cmdline()).strip()
    return found


def kill(processes: Iterable[psutil.Process]) -> None:
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.kill()


@contextmanager
def frozen(process: psutil.Process) -> Iterator[None]:
    process.suspend()
    try:
        yield
    finally:
        with suppress(psutil.NoSuchProcess):
            process.resume()


async def require_ended(run: Run, processes: list[psutil.Process] | None = None, seconds: float = 30) -> None:
    """By default, all that this process has started. Any that are left are killed."""

    def running() -> dict[psutil.Process, str]:
        return titles(psutil.Process().children(recursive=True) if processes is None else processes)

    async def names() -> list[str]:
        return [title[:80] for title in running().values()]

    left = await remaining(names, seconds)
    run.require(not left, f"processes were left: {left}")
    kill(running())


def memory(processes: Iterable[psutil.Process]) -> Counter[int]:
    """Private resident bytes, by process id. That leaves out mapped files, and Ray's object store of fixed size."""
    found: Counter[int] = Counter()
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            its = process.memory_info()
            found[process.pid] = its.rss - its.shared
    return found


@asynccontextmanager
async def memory_cap(run: Run, processes: Callable[[], list[psutil.Process]], growth: int) -> AsyncIterator[list[int]]:
    """Yields the totals, five a second. Processes that grow by more than `growth` bytes in all are killed."""
    first = memory(processes())
    totals = [first.total()]

    async def watch() -> None:
        while (now := await asyncio.to_thread(lambda: memory(processes()))).total() - totals[0] <= growth:
            totals.append(now.total())
            await asyncio.sleep(0.2)
        names = {process.pid: title[:40] for process, title in titles(processes()).items()}
        most = {names.get(pid): size // MIB for pid, size in (now - first).most_common(4)}
        run.require(False, f"memory grew past the cap of {growth // MIB} MiB, most of all in {most}")
        kill(processes())

    watching = asyncio.create_task(watch())
    try:
        yield totals
    finally:
        ended = not watching.cancel()
    if ended:
        watching.result()
        raise Stuck("the memory cap killed the service")

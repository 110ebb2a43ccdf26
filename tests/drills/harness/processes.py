"""Finds every process that a drill has started, however it was orphaned, and watches their memory."""

import asyncio
import ctypes
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress

import numpy as np
import psutil

from tests.drills.harness.run import Run, Stuck, remaining

MIB = 1 << 20
_LEVEL = 0.02
_PR_SET_CHILD_SUBREAPER = 36


def adopt_orphans() -> None:
    """Makes this process the parent of any descendant whose own parent ends, so that it can still be found."""
    if ctypes.CDLL(None, use_errno=True).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0):
        raise OSError(ctypes.get_errno(), "cannot adopt orphaned processes")


def titles(processes: Iterable[psutil.Process]) -> dict[psutil.Process, str]:
    """Returns the command line of each process that still runs."""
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
    """Waits for the processes, by default all descendants. Any that are left are a violation, and are killed."""

    def running() -> dict[psutil.Process, str]:
        return titles(psutil.Process().children(recursive=True) if processes is None else processes)

    async def names() -> list[str]:
        return [title[:80] for title in running().values()]

    left = await remaining(names, seconds)
    run.require(not left, f"processes were left: {left}")
    kill(running())


def memory(processes: Iterable[psutil.Process]) -> Counter[int]:
    """Returns private resident bytes by process id, which leave out mapped files and Ray's object store."""
    found: Counter[int] = Counter()
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            its = process.memory_info()
            found[process.pid] = its.rss - its.shared
    return found


def require_level(run: Run, totals: list[int], *, parts: int, settled: int) -> None:
    """Splits `memory_cap`'s totals into equal parts. The last may be 2% above the part at index `settled`."""
    medians = [float(np.median(part)) / MIB for part in np.array_split(totals, parts)]
    run.note(f"memory in {parts} parts: {', '.join(f'{size:.0f}' for size in medians)} MiB")
    run.require(medians[-1] <= medians[settled] * (1 + _LEVEL), f"memory grew by more than {_LEVEL:.0%}")


@asynccontextmanager
async def memory_cap(run: Run, processes: Callable[[], list[psutil.Process]], growth: int) -> AsyncIterator[list[int]]:
    """Yields a list that gets the total memory five times a second. Growth beyond `growth` kills the processes."""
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

"""CPU time and memory, of a process and of all that it started."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import psutil


def family(pid: int | None = None) -> list[psutil.Process]:
    process = psutil.Process(pid)
    return [process, *process.children(recursive=True)]


def cpu_seconds(processes: list[psutil.Process]) -> float:
    return sum(sum(process.cpu_times()[:2]) for process in processes)


def own_cpu_seconds() -> float:
    """Returns the CPU seconds of this process and its living descendants."""
    return time.process_time() + cpu_seconds(family()[1:])


def peak_megabytes() -> float:
    """The sum of the highest resident sizes that this process and its living descendants have had. Linux only."""
    statuses = (Path(f"/proc/{process.pid}/status").read_text() for process in family())
    return sum(int(status.partition("VmHWM:")[2].split()[0]) for status in statuses) * 1024 / 1e6


def fresh_process() -> ProcessPoolExecutor:
    """Returns a worker that shares no memory with this process. It takes the environment at its first job."""
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))

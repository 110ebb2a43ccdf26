"""What a whole command costs, from its start to its exit."""

import resource
import sys
import tempfile
import time
from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

import psutil

from benchmarks.support.meters import family
from benchmarks.support.released import Code


class Cost(NamedTuple):
    cpu: float
    """CPU seconds, including those of the child processes that the command waited for."""
    wall: float
    peak_bytes: int
    """The resident memory of all its processes together, sampled 50 times a second, since some commands are short."""


def measure(code: Code, *arguments: object, env: Mapping[str, object] | None = None) -> Cost:
    cpu, started, peak = cpu_of_children(), time.perf_counter(), 0
    with tempfile.TemporaryFile("w+") as log:
        process = code.start(*arguments, env=env, stdout=log, stderr=log)
        while process.poll() is None:
            with suppress(psutil.Error):
                peak = max(peak, sum(member.memory_info().rss for member in family(process.pid)))
            time.sleep(0.02)
        if process.returncode:
            log.seek(0)
            sys.exit(f"the code in {code.folder} failed:\n{log.read()}")
    return Cost(cpu_of_children() - cpu, time.perf_counter() - started, peak)


def cpu_of_children() -> float:
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    return used.ru_utime + used.ru_stime

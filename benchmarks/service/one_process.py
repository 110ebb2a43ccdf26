"""What `covrage serve` costs as one process, beside a Ray cluster of its own, under the cpu profile.

The weights are the real ones, and the gallery holds the demo's 16 clips.
"""

import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import httpx

import covrage
from benchmarks.support.figures import Figures
from benchmarks.support.meters import cpu_seconds, family
from benchmarks.support.released import COVRAGE, TODAY
from serve.demo import clips

_SETTLING_SECONDS, _IDLE_SECONDS = 10, 30


class _Cost(NamedTuple):
    ready_cpu: float
    answered_cpu: float
    """Until the first search is answered, since one process loads its models only then."""
    megabytes: float
    """The proportional set size after that search, which counts a page that processes share only once."""
    processes: int
    idle_cores: float


def main() -> None:
    figures = Figures()
    with tempfile.TemporaryDirectory() as scratch:
        data = Path(scratch) / "data"
        with covrage.open(data, profile="cpu") as library:
            library.index([clips.write(clip, Path(scratch)) for clip in clips.CLIPS])
        on_ray, alone = (_measure(data, ray) for ray in ("local", "none"))
    for name, cost in (("--ray local", on_ray), ("--ray none", alone)):
        figures.add(f"{name}: CPU time until ready", cost.ready_cpu, "s")
        figures.add(f"{name}: CPU time until the first answer", cost.answered_cpu, "s")
        figures.add(f"{name}: memory after it", cost.megabytes, "MB")
        figures.add(f"{name}: processes", cost.processes)
    figures.add("--ray local: share of a core when idle", on_ray.idle_cores)
    figures.add("--ray none: share of a core when idle", alone.idle_cores, at_most=0.02)
    # The recorded runs gave 0.05 to 0.07 for the time until ready, and 0.18 to 0.20 for the memory.
    figures.add("CPU time until ready, none over local", alone.ready_cpu / on_ray.ready_cpu, at_most=0.2, ceiling=0.09)
    figures.add("CPU time until the first answer, none over local", alone.answered_cpu / on_ray.answered_cpu)
    figures.add("memory, none over local", alone.megabytes / on_ray.megabytes, at_most=0.5, ceiling=0.23)
    figures.exit_if_regressed()


def _measure(data: Path, ray: str) -> _Cost:
    with tempfile.NamedTemporaryFile("w") as log:
        arguments = (*COVRAGE, "serve", "--port=0", f"--ray={ray}")
        server = TODAY.start(*arguments, env={"COVRAGE_DATA_DIR": data}, stdout=log, stderr=log)
        try:
            url = _wait_until_ready(server, Path(log.name))
            ready_cpu = cpu_seconds(family(server.pid))
            search = f"{url}/v1/galleries/default/search"
            httpx.post(search, json={"edit": "a cup of coffee"}, timeout=120, trust_env=False).raise_for_status()
            answered_cpu = cpu_seconds(family(server.pid))
            time.sleep(_SETTLING_SECONDS)
            processes = family(server.pid)
            megabytes = sum(process.memory_full_info().pss for process in processes) / 1e6
            before = cpu_seconds(processes)
            time.sleep(_IDLE_SECONDS)
            idle_cores = (cpu_seconds(processes) - before) / _IDLE_SECONDS
            return _Cost(ready_cpu, answered_cpu, megabytes, len(processes), idle_cores)
        finally:
            server.terminate()
            server.wait()


def _wait_until_ready(server: subprocess.Popen[str], log: Path) -> str:
    while not (ready := re.search(r"Ready at (\S+)", log.read_text())):
        if server.poll() is not None:
            sys.exit(f"the server ended:\n{log.read_text()}")
        time.sleep(0.05)
    return ready[1]


if __name__ == "__main__":
    main()

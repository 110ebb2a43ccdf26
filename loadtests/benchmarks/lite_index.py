"""What `covrage index` costs with the lite profile, and how much of that is the image model.

python -m loadtests.benchmarks.lite_index FOLDER [--threads N] [--keep DATA_DIR]
"""

import argparse
import json
import os
import sys
import tempfile
import threading
import time
from contextlib import redirect_stdout, suppress
from io import StringIO
from typing import Any

import psutil

from serve.cli.commands import app

MEMORY_LIMIT, LEAST_SHARE = 3e9, 0.70


class ImageModelClock:
    """Times the network's forward passes alone: not loading it, and not resizing its input."""

    def __init__(self) -> None:
        from torch.nn.modules import module

        self.cpu = self.wall = 0.0
        module.register_module_forward_pre_hook(lambda layer, _: self._mark(layer, -1))
        module.register_module_forward_hook(lambda layer, *_: self._mark(layer, +1))

    def _mark(self, layer: object, sign: int) -> None:
        if type(layer).__name__ == "ViTModel":
            self.cpu += sign * time.thread_time()
            self.wall += sign * time.perf_counter()


class Watcher(threading.Thread):
    """Samples this process and all below it, which need not be waited for to be counted."""

    def __init__(self) -> None:
        super().__init__(daemon=True)
        self.peak = 0
        self.cpu: dict[int, float] = {}
        self.done = threading.Event()

    def run(self) -> None:
        while not self.done.wait(0.2):
            memory = 0
            for process in (psutil.Process(), *psutil.Process().children(recursive=True)):
                with suppress(psutil.Error):
                    memory += process.memory_info().rss
                    self.cpu[process.pid] = sum(process.cpu_times()[:2])
            self.peak = max(self.peak, memory)
        self.cpu[os.getpid()] = time.process_time() - time.thread_time()


def measure(folder: str, threads: int, data: str) -> dict[str, Any]:
    started, watcher = time.perf_counter(), Watcher()
    watcher.start()
    os.environ.update(OMP_NUM_THREADS=str(threads), COVRAGE_DATA_DIR=data, COVRAGE_PROFILE="lite")
    clock = ImageModelClock()
    with redirect_stdout(sys.stderr):
        if app(["index", folder], standalone_mode=False):
            sys.exit("some files could not be indexed")
    wall = time.perf_counter() - started
    watcher.done.set()
    watcher.join()
    with redirect_stdout(StringIO()) as listing:
        app(["list", "--json"], standalone_mode=False)
    clips, cpu = sum(len(video["clips"]) for video in json.loads(listing.getvalue())), sum(watcher.cpu.values())
    return {
        "clips": clips,
        "threads": threads,
        "peak_bytes": watcher.peak,
        "wall_seconds": wall,
        "cpu_seconds_a_clip": cpu / clips,
        "image_model_share_of_wall": clock.wall / wall,
        # The clock sees only the calling thread.
        "image_model_share_of_cpu": clock.cpu / cpu if threads == 1 else None,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help="a hundred or more short clips; with few, starting up takes most of the time")
    parser.add_argument("--threads", type=int, default=1, help="of the image model")
    parser.add_argument("--keep", metavar="DATA_DIR", help="a new folder to index into, instead of a temporary one")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        figures = measure(given.folder, given.threads, given.keep or scratch)
    print(json.dumps(figures, indent=2))
    share = figures["image_model_share_of_cpu" if given.threads == 1 else "image_model_share_of_wall"]
    if figures["peak_bytes"] >= MEMORY_LIMIT or share < LEAST_SHARE:
        sys.exit(f"missed a target: under {MEMORY_LIMIT / 1e9:g} GB, and {LEAST_SHARE:.0%} in the image model")


if __name__ == "__main__":
    main()

"""The peak memory of a repair, a re-indexing and a drop, in a gallery and in one ten times as large.

python -m benchmarks.gallery.job_memory [--videos N] [repair] [reindex] [drop]

Each job has a process of its own, a folder and a Milvus server. Milvus has nothing of the gallery at the start, so
the repair rebuilds it. The re-indexing passes over every video, but finds all except 1 in 100 carried over already.

The vectors are short, so a real gallery's repair takes more CPU time. `repair --check` is not measured.
"""

import argparse
import asyncio
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from types import SimpleNamespace
from typing import Any

from benchmarks.support.figures import Figures
from benchmarks.support.filling import write_videos
from benchmarks.support.meters import fresh_process, peak_megabytes
from benchmarks.support.synthetic import FLAT, MEMORY_CEILING, InstantModel, add_growth, on_a_server
from cascade.engine import Engine
from cascade.format.layout import Generation
from cascade.jobs.messages import GalleryJobKind
from cascade.settings import Settings
from cascade.video import Sample
from covrage.local import open_local

KINDS: tuple[GalleryJobKind, ...] = ("repair", "reindex", "drop")
DIMENSION = 64


class NoDecoder:
    """Stands in for the decoder, and reads no file."""

    async def scan(self, path: Path, **limits: Any) -> Any:
        shape = {"duration": 5.0, "width": 64, "height": 64, "media_type": "video/mp4", "plays_in_browsers": True}
        return SimpleNamespace(**shape, warnings=(), recorded=None)

    async def split(self, scan: Any, *_: Any, **__: Any) -> list[tuple[float, float]]:
        return [(0.0, scan.duration)]

    async def sample(self, scan: Any, start: float, end: float, views: Any, *_: Any) -> Sample:
        return Sample({view.pack: b"pack" for view in views}, b"thumbnail")


class _InlineExecutor(ThreadPoolExecutor):
    """Runs each call inline. Handing each small read to a thread would take most of the benchmark's time."""

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        done: Future[Any] = Future()
        try:
            done.set_result(function(*args, **kwargs))
        except Exception as error:
            done.set_exception(error)
        return done


async def _prepare(settings: Settings, kind: GalleryJobKind, videos: int) -> None:
    original, store = settings.data_dir / "original.mp4", settings.data_dir / "store"
    async with Engine.open(settings, InstantModel(DIMENSION)) as engine:
        parts = await engine.dependencies("default")
        original.write_bytes(b"never decoded")
        write_videos(
            store, await parts.gallery_service.create("default", await parts.recipe()), range(videos), original
        )
        if kind == "reindex":
            new = Generation(gallery="default", recipe=await parts.recipe())
            await parts.record_store.change_manifest("default", lambda _: {"next": new})
            write_videos(store, new, (number for number in range(videos) if number % 100), original)


async def _run(settings: Settings, kind: GalleryJobKind, videos: int) -> float:
    asyncio.get_running_loop().set_default_executor(_InlineExecutor())
    async with open_local(settings, InstantModel(DIMENSION), resumes=()) as library:
        parts: Any = await library.engine.dependencies("default")
        parts.decoder = NoDecoder()
        report = await getattr(library, kind)("default")
        (job, *_), left = await library.jobs("default"), await library.galleries()
        embedded = report.embedded if kind == "reindex" else videos // 100
        if (job.done, job.failed, embedded, len(left)) != (videos, 0, videos // 100, kind != "drop"):
            raise RuntimeError(f"the {kind} did not do its work: {job}, {report}")
    return peak_megabytes()


def _measure(settings: Settings, kind: GalleryJobKind, videos: int) -> tuple[float, float]:
    began = time.process_time()
    return asyncio.run(_run(settings, kind, videos)), time.process_time() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--videos", type=int, default=10_000, help="in the smaller gallery")
    parser.add_argument("kinds", nargs="*")
    figures, peaks, given = Figures(), dict[GalleryJobKind, list[float]](), parser.parse_args()
    with on_a_server() as server:
        for kind, videos in product(given.kinds or KINDS, (given.videos, 10 * given.videos)):
            with TemporaryDirectory() as folder, fresh_process() as process:
                settings = server.model_copy(update={"data_dir": Path(folder)})
                asyncio.run(_prepare(settings, kind, videos))
                megabytes, seconds = process.submit(_measure, settings, kind, videos).result()
            peaks.setdefault(kind, []).append(megabytes)
            figures.add(f"{kind} of {videos:,} videos: CPU time, at a peak of {megabytes:.0f} MB", seconds, "s")
    for kind, (usual, tenfold) in peaks.items():
        add_growth(figures, f"{kind}: peak memory", "MB", usual, tenfold, FLAT, MEMORY_CEILING)
    figures.exit_if_regressed()


if __name__ == "__main__":
    main()

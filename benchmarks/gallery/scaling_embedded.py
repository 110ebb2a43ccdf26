"""What listing, removing and searching cost on Milvus Lite and a folder, in a gallery and in one ten times as large.

python -m benchmarks.gallery.scaling_embedded [--clips N] [--dimension N] [--keep FOLDER]
"""

import argparse
import asyncio
import time
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any

from benchmarks.support.figures import Figures
from benchmarks.support.filling import fill, record_of
from benchmarks.support.meters import fresh_process, peak_megabytes
from benchmarks.support.synthetic import FLAT, InstantModel, add_growth, synthetic
from cascade.common.vectors import unit
from cascade.engine import Engine
from cascade.queries import Query
from cascade.settings import Settings

GALLERY, OTHER, LONG_CLIPS, REPEATS = "default", "other", 2000, 15
NEAR_LONG = 1
"""The seed of the query that all the long video's clips lie near."""
PLAIN, BESIDE = "a plain search", "the wait of another gallery beside $in"
Kinds = dict[str, Callable[[int], dict[str, Any]]]
"""For each kind of search, the fields of its nth query."""
# Each search has another filter, so that none is answered from what an earlier one left.
TWICE_PLAIN: Kinds = {
    "a search with a filter": lambda n: {"filter": {"year": 2000 + n}},
    "a search with a range and a folder": lambda n: {"filter": {"n": {"$gte": n}, "$folder": f"{2000 + n}"}},
    "group=video": lambda n: {"group": "video"},
    f"group=video near a video of {LONG_CLIPS:,} clips": lambda n: {"group": "video", "edit": str(NEAR_LONG)},
}
WIDE: Kinds = {
    "$in of 990": lambda n: {"filter": {"n": {"$in": list(range(n, n + 990))}}},
    "$nin of 990": lambda n: {"filter": {"n": {"$nin": list(range(n, n + 990))}}},
    "$or of 495 keys": lambda n: {"filter": {"$or": [{"n": n}, *({f"k{n}.{key}": 1} for key in range(494))]}},
    "$or of 495 ranges": lambda n: {
        "filter": {"$or": [{"n": {"$gte": n + 6 * at, "$lt": n + 6 * at + 3}} for at in range(495)]}
    },
}


async def build(settings: Settings, clips: int, dimension: int) -> None:
    """Fills a gallery with one long video, and with videos of one clip. A second gallery is small."""
    short = range(clips - LONG_CLIPS)
    metadata = [{"n": n, "year": 2000 + n % 20, "tags": [f"tag{n % 7}", f"tag{n % 31}"]} for n in short]
    records = [record_of(f"{2000 + n % 20}/{n:06}.mp4", 1, metadata[n]) for n in short]
    vectors = synthetic(0, clips, dimension)
    long = unit(synthetic(NEAR_LONG, 1, dimension) + 0.3 * vectors[len(short) :])
    records.append(record_of("long.mp4", LONG_CLIPS, {}))
    await fill(settings, GALLERY, records, [*vectors[: len(short), None], long])
    await fill(settings, OTHER, records[:100], list(vectors[:100, None]))


async def cpu_ms(action: Callable[[], Awaitable[object]]) -> float:
    """Milvus Lite runs in this process, so its time is included."""
    started = time.process_time()
    await action()
    return 1000 * (time.process_time() - started)


async def list_all(engine: Engine) -> list[str]:
    ids: list[str] = []
    while True:
        page = await engine.videos(after=ids[-1] if ids else None, limit=500)
        ids += [video.id for video in page.videos]
        if page.next is None:
            return ids


async def wait_beside(engine: Engine, work: Awaitable[object]) -> float:
    """Returns the longest wall time, in milliseconds, of the searches of another gallery while `work` runs."""
    working, waits = asyncio.ensure_future(work), []
    while not working.done():
        started = time.perf_counter()
        await engine.search(Query(edit="1", policy="fast", top=10), gallery=OTHER)
        waits.append(time.perf_counter() - started)
    await working
    return 1000 * max(waits)


async def costs(settings: Settings, dimension: int) -> dict[str, float]:
    async with Engine.open(settings, InstantModel(dimension)) as engine:

        async def search(fields: dict[str, Any], seed: int) -> None:
            query = Query(**{"edit": str(100 + seed), "policy": "fast", "top": 10} | fields)
            if not (await engine.search(query)).results:
                raise RuntimeError(f"nothing was found by {query}")

        found = {"cold": await cpu_ms(partial(search, {}, 0)), "memory": peak_megabytes()}
        found["first filter"] = await cpu_ms(partial(search, {"filter": {"year": 2000}}, 0))
        plain: Kinds = {PLAIN: lambda n: {}}
        for kinds in (plain | TWICE_PLAIN, WIDE):
            # The kinds take turns, so that a change in the machine's load touches all alike.
            turns = [[await cpu_ms(partial(search, kind(n), n)) for kind in kinds.values()] for n in range(REPEATS)]
            found |= zip(kinds, map(median, zip(*turns, strict=True)), strict=True)
        await engine.gallery(OTHER)
        beside = [await wait_beside(engine, search(WIDE["$in of 990"](n), n)) for n in range(REPEATS)]
        found[BESIDE] = median(beside)
        started, ids = time.process_time(), await list_all(engine)
        found["list"] = 1000 * (time.process_time() - started) / len(ids)
        spread = ids[: -len(ids) // 10 : len(ids) // REPEATS]
        found["page"] = median([await cpu_ms(partial(engine.videos, after=video)) for video in spread])
        found["removal"] = median([await cpu_ms(partial(engine.remove, video)) for video in spread])
        return found


def measure(settings: Settings, dimension: int) -> dict[str, float]:
    return asyncio.run(costs(settings, dimension))


def report(figures: Figures, sizes: dict[int, dict[str, float]]) -> None:
    usual, tenfold = sizes.values()
    add_growth(figures, "a full list, for each video", "ms", usual["list"], tenfold["list"], FLAT)
    add_growth(figures, "a page of 100 videos", "ms", usual["page"], tenfold["page"], FLAT)
    add_growth(figures, "removing a video", "ms", usual["removal"], tenfold["removal"], FLAT)
    add_growth(figures, "a process's first search", "ms", usual["cold"], tenfold["cold"], None)
    add_growth(figures, "its peak memory", "MB", usual["memory"], tenfold["memory"], None)
    add_growth(figures, "its first filter", "ms", usual["first filter"], tenfold["first filter"], None)
    for clips, found in sizes.items():
        for name in (PLAIN, *TWICE_PLAIN, *WIDE, BESIDE):
            figures.add(f"{clips:,} clips: {name}", found[name], "ms")
            if name in TWICE_PLAIN:
                figures.add("  against a plain search", found[name] / found[PLAIN], "x", at_most=2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clips", type=int, default=5000, help="of the smaller gallery")
    parser.add_argument("--dimension", type=int, default=768, help="as `cpu` and `siglip` have")
    parser.add_argument("--keep", type=Path, help="a folder in which the galleries are kept for the next run")
    given = parser.parse_args()
    if given.clips < 2 * LONG_CLIPS:
        parser.error(f"--clips must be at least {2 * LONG_CLIPS}")
    figures, sizes = Figures(), {}
    with TemporaryDirectory() as scratch:
        for clips in (given.clips, 10 * given.clips):
            folder = Path(given.keep or scratch, f"{clips}x{given.dimension}")
            settings = Settings.model_validate({"data_dir": folder, "profile": "paper"})
            if not folder.exists():
                asyncio.run(build(settings, clips, given.dimension))
            with fresh_process() as process:
                sizes[clips] = process.submit(measure, settings, given.dimension).result()
    report(figures, sizes)
    figures.exit_if_missed()


if __name__ == "__main__":
    main()

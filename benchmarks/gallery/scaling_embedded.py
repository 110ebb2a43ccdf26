"""What listing, removing and searching cost on Milvus Lite and a folder, in a gallery and in one ten times as large.

python -m benchmarks.gallery.scaling_embedded [--clips N] [--dimension N] [--keep FOLDER]

The vectors are synthetic, and the model costs nothing. Wide filters cost more on a Milvus server, which this does not
measure: it reads every row once for each condition. A long `$in` or `$nin` counts as one condition there, unless videos
have lists under its key.
"""

import argparse
import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AsyncExitStack
from functools import partial
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any

from benchmarks.support.figures import Figures
from benchmarks.support.filling import fill, record_of
from benchmarks.support.meters import fresh_process, peak_megabytes
from benchmarks.support.synthetic import FLAT, TIME_CEILING, InstantModel, add_growth, synthetic
from cascade.common.vectors import unit
from cascade.engine import Engine
from cascade.queries import Query
from cascade.settings import Settings

GALLERY, OTHER, LONG_CLIPS, REPEATS = "default", "other", 2000, 15
NEAR_LONG = 1
"""The seed of the query that all the long video's clips lie near."""
PLAIN = "a plain search"
Kinds = dict[str, Callable[[int], dict[str, Any]]]
"""For each kind of search, the fields of its nth query."""
# Each search has another filter, so that none is answered from what an earlier one left.
ORDINARY: Kinds = {
    "a filter that keeps a twentieth": lambda n: {"filter": {"year": 2000 + n}},
    "a filter that keeps most": lambda n: {"filter": {"year": {"$ne": 2000 + n}}},
    "a range and a folder": lambda n: {"filter": {"n": {"$gte": n}, "$folder": f"{2000 + n}"}},
    "group=video": lambda n: {"group": "video"},
    f"group=video near a video of {LONG_CLIPS:,} clips": lambda n: {"group": "video", "edit": str(NEAR_LONG)},
}
WIDE: Kinds = {
    "$in of 990": lambda n: {"filter": {"n": {"$in": list(range(n, n + 990))}}},
    "$nin of 990": lambda n: {"filter": {"n": {"$nin": list(range(n, n + 990))}}},
    "$or of 495 keys": lambda n: {"filter": {"$or": [{"year": 2000 + n}, *({f"k{n}.{key}": 1} for key in range(494))]}},
    "$or of 495 ranges": lambda n: {
        "filter": {"$or": [{"n": {"$gte": n + 6 * at, "$lt": n + 6 * at + 3}} for at in range(495)]}
    },
}
# Recorded runs gave at most 1.18 times a plain search for the ordinary kinds, and 29, 12 and 130 for these.
CEILINGS = dict.fromkeys(ORDINARY, 1.5) | {"$in of 990": 37, "$or of 495 keys": 16, "$or of 495 ranges": 163}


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


async def search(engine: Engine, fields: dict[str, Any], seed: int) -> None:
    query = Query(**{"edit": str(100 + seed), "policy": "fast", "top": 10} | fields)
    if not (await engine.search(query)).results:
        raise RuntimeError(f"nothing was found by {query}")


async def in_turns(actions: Sequence[Callable[[int], Awaitable[object]]]) -> list[float]:
    """Returns each action's median cost. They take turns, so that a change in the machine's load touches all alike."""
    turns = [[await cpu_ms(partial(action, n)) for action in actions] for n in range(REPEATS)]
    return [median(costs) for costs in zip(*turns, strict=True)]


def cold(settings: Settings, dimension: int) -> dict[str, float]:
    async def run() -> dict[str, float]:
        async with Engine.open(settings, InstantModel(dimension)) as engine:
            return {
                "ms of the first search": await cpu_ms(partial(search, engine, {}, 0)),
                "peak MB after it": peak_megabytes(),
                "ms of the first filter": await cpu_ms(partial(search, engine, {"filter": {"year": 2000}}, 0)),
            }

    return asyncio.run(run())


async def measure_searches(figures: Figures, engine: Engine, clips: int) -> None:
    kinds: Kinds = {PLAIN: lambda n: {}, **ORDINARY, **WIDE}

    def ask(name: str, n: int) -> Awaitable[None]:
        return search(engine, kinds[name](n), n)

    costs = dict(zip(kinds, await in_turns([partial(ask, name) for name in kinds]), strict=True))
    for name, cost in costs.items():
        figures.add(f"{clips:,} clips: {name}", cost, "ms")
        if name != PLAIN:
            ratio = cost / costs[PLAIN]
            figures.add(
                f"{clips:,} clips: {name}, over a plain search", ratio, "x", at_most=2, ceiling=CEILINGS.get(name)
            )
    waits = [await wait_beside(engine, ask("$in of 990", n)) for n in range(REPEATS)]
    figures.add(f"{clips:,} clips: the longest wait of another gallery during $in", median(waits), "ms")


async def measure_browsing(figures: Figures, engines: Sequence[Engine]) -> None:
    ids, each_video = {}, []
    for engine in engines:
        started, ids[engine] = time.process_time(), await list_all(engine)
        each_video.append(1000 * (time.process_time() - started) / len(ids[engine]))
    add_growth(figures, "a full list, for each video", "ms", each_video[0], each_video[1], FLAT, TIME_CEILING)

    def video(engine: Engine, n: int) -> str:
        return ids[engine][n * len(ids[engine]) // (REPEATS + 1)]

    async def page(engine: Engine, n: int) -> None:
        await engine.videos(after=video(engine, n), limit=100)

    async def remove(engine: Engine, n: int) -> None:
        await engine.remove(video(engine, n))

    for name, action in {"a page of 100 videos": page, "removing a video": remove}.items():
        usual, tenfold = await in_turns([partial(action, engine) for engine in engines])
        add_growth(figures, name, "ms", usual, tenfold, FLAT, TIME_CEILING)


async def measure_warm(figures: Figures, sizes: dict[int, Settings], dimension: int) -> None:
    async with AsyncExitStack() as stack:
        engines = [await stack.enter_async_context(Engine.open(it, InstantModel(dimension))) for it in sizes.values()]
        for clips, engine in zip(sizes, engines, strict=True):
            await measure_searches(figures, engine, clips)
        await measure_browsing(figures, engines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clips", type=int, default=5000, help="of the smaller gallery")
    parser.add_argument("--dimension", type=int, default=768, help="as `cpu` and `siglip` have")
    parser.add_argument("--keep", type=Path, help="a folder in which the galleries are kept for the next run")
    given = parser.parse_args()
    if given.clips < 2 * LONG_CLIPS:
        parser.error(f"--clips must be at least {2 * LONG_CLIPS}")
    figures, sizes, firsts = Figures(), {}, []
    with TemporaryDirectory() as scratch:
        for clips in (given.clips, 10 * given.clips):
            folder = Path(given.keep or scratch, f"{clips}x{given.dimension}")
            sizes[clips] = settings = Settings.model_validate({"data_dir": folder, "profile": "paper"})
            if not folder.exists():
                asyncio.run(build(settings, clips, given.dimension))
            with fresh_process() as process:
                firsts.append(process.submit(cold, settings, given.dimension).result())
        for name, usual in firsts[0].items():
            add_growth(figures, f"a new process: {name}", "", usual, firsts[1][name], None)
        asyncio.run(measure_warm(figures, sizes, given.dimension))
    figures.exit_if_regressed()


if __name__ == "__main__":
    main()

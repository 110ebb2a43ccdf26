"""The cost of ingesting a video, and of a query from it, against one ten times as long. Models cost nothing.

The video is 640x360 H.264, and gets the paper's frames from two decoding workers. Memory is the sum of the peaks of
this process and its workers. The queries start from the video's last clip.
"""

import asyncio
import time
from pathlib import Path
from typing import NamedTuple

from benchmarks.support.figures import Figures
from benchmarks.support.meters import fresh_process, own_cpu_seconds, peak_megabytes
from benchmarks.support.patterns import pattern
from benchmarks.support.synthetic import (
    FLAT,
    MEMORY_CEILING,
    TIME_CEILING,
    Cost,
    InstantModel,
    add_growth,
    ask,
    on_a_server,
)
from cascade.engine import Engine
from cascade.queries import Query
from cascade.settings import Settings
from tests.support.videos import repeat_video

RATE, USUAL_SECONDS, QUERIES = 25, 120, 100
# Recorded runs took 9.2 to 10.4 times the CPU time for ten times the length.
LINEAR_CEILING = 11.7


class Ingested(NamedTuple):
    cpu_seconds: float
    seconds: float
    megabytes: float


def ingest(settings: Settings, path: Path, warm_up: Path) -> Ingested:
    async def run() -> Ingested:
        async with Engine.open(settings, InstantModel()) as engine:
            # Starts both decoding workers and makes the collection, so that these fixed costs do not hide growth.
            await asyncio.gather(*(engine.add(warm_up, f"{path.stem}-{number}") for number in range(2)))
            cpu, started = own_cpu_seconds(), time.perf_counter()
            await engine.add(path, path.stem)
            return Ingested(own_cpu_seconds() - cpu, time.perf_counter() - started, peak_megabytes())

    return asyncio.run(run())


async def query_from(settings: Settings, video: str) -> Cost:
    async with Engine.open(settings, InstantModel()) as engine:
        last = (await engine.video(video)).clips[-1]
        queries = [Query(edit=str(seed), video_id=last.id) for seed in range(QUERIES)]
        return (await ask(engine, "default", queries))[1]


def main() -> None:
    figures, short, ingested = Figures(), pattern(640, 360, RATE, 10), []
    with on_a_server() as settings:
        settings = settings.model_copy(update={"decoding": settings.decoding.model_copy(update={"workers": 2})})
        for name, seconds in (("usual", USUAL_SECONDS), ("tenfold", 10 * USUAL_SECONDS)):
            path = repeat_video(short, settings.data_dir / f"{name}.mp4", seconds // 10, RATE)
            with fresh_process() as process:
                ingested.append(process.submit(ingest, settings, path, short).result())
        for seconds in (USUAL_SECONDS, 10 * USUAL_SECONDS):
            with fresh_process() as process:
                path = pattern(160, 90, RATE, seconds, key_every=RATE * seconds)
                ingested.append(process.submit(ingest, settings, path, short).result())
        near, far = (asyncio.run(query_from(settings, name)) for name in ("usual", "tenfold"))
    usual, tenfold, one_key, one_key_tenfold = ingested
    add_growth(figures, "ingestion's CPU time", "s", usual.cpu_seconds, tenfold.cpu_seconds, 10 * FLAT, LINEAR_CEILING)
    add_growth(figures, "ingestion's wall time", "s", usual.seconds, tenfold.seconds, 10 * FLAT, LINEAR_CEILING)
    add_growth(figures, "ingestion's peak memory", "MB", usual.megabytes, tenfold.megabytes, FLAT, MEMORY_CEILING)
    add_growth(
        figures,
        "one keyframe: CPU time",
        "s",
        one_key.cpu_seconds,
        one_key_tenfold.cpu_seconds,
        10 * FLAT,
        LINEAR_CEILING,
    )
    add_growth(
        figures, "one keyframe: peak memory", "MB", one_key.megabytes, one_key_tenfold.megabytes, FLAT, MEMORY_CEILING
    )
    add_growth(figures, "our CPU time a query", "ms", near.cpu_ms, far.cpu_ms, FLAT, TIME_CEILING)
    add_growth(figures, "our memory a query", "kB", near.allocated_kb, far.allocated_kb, FLAT, MEMORY_CEILING)
    figures.exit_if_regressed()


if __name__ == "__main__":
    main()

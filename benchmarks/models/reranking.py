"""Reranked pairs a second on real vLLM with a tiny checkpoint, against vLLM's own HTTP server.

No query's text comes twice, so no cache of results can help either side.

Both sides have the same engine arguments but for our caches, and the server keeps its processor cache. New clips, which
no cache holds, gain because their frames were stored at ingestion. Known and popular clips also skip the vision tower:
popular ones stay in the engine's cache (`qwen.vision_cache_tokens`), and known ones come from host memory
(`qwen.vision_cache_bytes`). The server's own cache holds the popular clips too.

Expect less with real weights. The tower is a much larger share of the tiny checkpoint than of the 8B model, and the
default 4 GiB holds only some 500 of that model's clips. In a large gallery with evenly spread queries, most clips are
new.
"""

import asyncio
import os
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import psutil

from benchmarks.models.reranking_server import Client, vllm_server
from benchmarks.support.figures import Figures
from benchmarks.support.meters import cpu_seconds, family, own_cpu_seconds
from benchmarks.support.patterns import pattern
from benchmarks.support.synthetic import InstantModel
from cascade.common.tasks import each
from cascade.footage import Footage, Probing, View
from cascade.format.frame_loader import frame_loader
from cascade.format.layout import pack_key
from cascade.models import qwen
from cascade.models.qwen.vllm_engine import engine_arguments, set_environment
from cascade.settings import Settings
from cascade.storage.opening import open_store
from cascade.video import Decoder
from tests.support.tiny_qwen import ENVIRONMENT, tiny_settings

# This has the reranker's frame size and budget. The frames are evenly spaced, so that the baseline needs no probes.
VIEW = View(selection="even", size=256)
RATE, CLIP_SECONDS = 25, 10
# The vision cache on the engine's device holds 64 clips: a round over all of them always misses it, and one over the
# popular hits it.
CLIPS, POPULAR, WARM_UP = 120, 40, 20
PAGE, PAGES_AT_ONCE, ROUNDS = 5, 4, 3
# New clips have no goal, because on a CPU their rate is set by how the engine normalises pixels.
TARGETS, SAME_SCORE = {"known clips": 2.0, "popular clips": 2.0}, 1e-3
# Recorded runs gave 1.9 to 2.0, 3.8 to 4.4, and 1.57 to 1.8.
FLOORS = {"new clips": 1.7, "known clips": 3.2, "popular clips": 1.3}

Score = Callable[[str, Sequence[int]], Awaitable[Sequence[float]]]


@dataclass
class Side:
    name: str
    score: Score
    engine: list[psutil.Process]


@dataclass(frozen=True)
class Round:
    scores: list[float]
    pairs_a_second: float
    host_ms: float
    """CPU time a pair outside the engine's process."""
    engine_ms: float


async def run(side: Side, label: str, numbers: Sequence[int]) -> Round:
    async def page(start: int) -> Sequence[float]:
        return await side.score(f"{label} {start}: make it a dog on a beach at sunset", numbers[start : start + PAGE])

    def clocks() -> Any:
        return np.array([time.perf_counter(), own_cpu_seconds(), cpu_seconds(side.engine)])

    before = clocks()
    pages = await each(page, range(0, len(numbers), PAGE), PAGES_AT_ONCE)
    wall, cpu, engine = (clocks() - before) / len(numbers)
    return Round([score for scores in pages for score in scores], 1 / wall, 1000 * (cpu - engine), 1000 * engine)


async def compare(figures: Figures, sides: Sequence[Side], case: str, rounds: Sequence[Sequence[int]]) -> None:
    """The sides take turns, so that a change in the machine's load falls on both."""
    turns = [[await run(side, f"{case} {at}", numbers) for side in sides] for at, numbers in enumerate(rounds)]
    for side, results in zip(sides, zip(*turns, strict=True), strict=True):
        figures.add(f"{case}: {side.name}", median(one.pairs_a_second for one in results), "pair/s")
        figures.add(f"{case}: {side.name}, CPU outside the engine", median(one.host_ms for one in results), "ms")
        figures.add(f"{case}: {side.name}, CPU in the engine", median(one.engine_ms for one in results), "ms")
    ratio = median(mine.pairs_a_second / theirs.pairs_a_second for mine, theirs in turns)
    figures.add(f"{case}: against the server", ratio, "x", at_least=TARGETS.get(case), floor=FLOORS[case])
    scores = np.concatenate([[mine.scores, theirs.scores] for mine, theirs in turns], axis=1)
    figures.add(f"{case}: the scores' standard deviation", scores[0].std())
    differences = np.abs(scores[0] - scores[1])
    figures.add(f"{case}: the largest difference in a score", differences.max())
    figures.add(f"{case}: scores that differ by over {SAME_SCORE}", np.sum(~(differences <= SAME_SCORE)), ceiling=0)


async def make_gallery(settings: Settings, closing: AsyncExitStack) -> Callable[[int], Awaitable[bytes]]:
    """Stores each clip's frames, as ingestion does, and gives the function that decodes them."""
    count, decoder, store = CLIPS + WARM_UP, Decoder(settings.decoding), open_store(settings)
    closing.push_async_callback(decoder.close)
    # The clips overlap in one video, and each begins at a keyframe.
    scan = await decoder.scan(pattern(512, 288, RATE, count + CLIP_SECONDS, key_every=RATE))

    async def decode(number: int) -> bytes:
        sample = await decoder.sample(scan, number, number + CLIP_SECONDS, [VIEW], Probing(), InstantModel())
        return sample.packs[VIEW.pack]

    async def write(number: int) -> None:
        await store.put(pack_key(str(number), VIEW), await decode(number))

    await each(write, range(count))
    return decode


async def start_sides(settings: Settings, closing: AsyncExitStack) -> list[Side]:
    reranker = await qwen.load_reranker(settings, frame_loader(settings))
    closing.push_async_callback(reranker.close)

    def score(text: str, page: Sequence[int]) -> Awaitable[Sequence[float]]:
        return reranker.score(text, None, [Footage(str(number), str(number), VIEW) for number in page])

    ours = Side("covrage", score, family()[1:])
    # The baseline runs the same engine, with vLLM's own preprocessing and caches.
    arguments = engine_arguments(settings, reranker.inputs).items()
    same = {name: value for name, value in arguments if not name.startswith(("mm_", "ec_"))}
    serving = {"trust_request_mm_kwargs": True, "disable_uvicorn_access_log": True, "disable_log_stats": True}
    template = {"chat_template": str(reranker.inputs.folder / "chat_template.jinja")}
    http, pid = await closing.enter_async_context(vllm_server(same | serving | template, settings.data_dir / "log"))
    client = Client(http, await make_gallery(settings, closing), RATE)
    return [ours, Side("the server", client.score, family(pid)[1:])]


async def measure(figures: Figures, settings: Settings) -> None:
    async with AsyncExitStack() as closing:
        sides = await start_sides(settings, closing)
        for side in sides:
            await run(side, "warm-up", range(CLIPS, CLIPS + WARM_UP))
        await compare(figures, sides, "new clips", [range(at, at + POPULAR) for at in range(0, CLIPS, POPULAR)])
        await compare(figures, sides, "known clips", [range(CLIPS)] * ROUNDS)
        await compare(figures, sides, "popular clips", [[*range(CLIPS - POPULAR, CLIPS)] * 3] * ROUNDS)


def main() -> None:
    os.environ.update(ENVIRONMENT)
    set_environment()
    figures = Figures()
    with TemporaryDirectory() as folder:
        asyncio.run(measure(figures, Settings(**tiny_settings(data_dir=folder))))
    figures.exit_if_regressed()


if __name__ == "__main__":
    main()

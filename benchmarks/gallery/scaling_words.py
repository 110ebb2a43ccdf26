"""What a search by words costs in a gallery and in one ten times as large, and what storing a long talk's words does.

python -m benchmarks.gallery.scaling_words [--clips N] [--server]
"""

import argparse
import asyncio
import time
from collections.abc import Callable
from contextlib import AsyncExitStack, nullcontext
from functools import partial
from itertools import product
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from benchmarks.gallery.scaling_embedded import REPEATS, cpu_ms
from benchmarks.support.figures import Figures
from benchmarks.support.filling import CLIP_SECONDS, fill, record_of
from benchmarks.support.meters import fresh_process, peak_megabytes
from benchmarks.support.synthetic import FLAT, InstantModel, add_growth, on_a_server, synthetic
from cascade.engine import Engine
from cascade.gallery.writing.transcripts import set_transcript
from cascade.queries import Query
from cascade.settings import Settings
from cascade.transcripts import Cue, Transcript, Word

DIMENSION, VIDEO_CLIPS, CUE_WORDS, WORD_SECONDS = 256, 25, 10, 0.4
# On Milvus Lite, recorded runs gave a growth of 1.8 to 2.2 for the worst kind of search, and 1.7 to 1.8 for memory.
SEARCH_CEILING, STORING_CEILING = 2.7, 2.0
VOCABULARY = ["".join(it) for it in product(*["bdfghklmnprstvz", "aeiou"] * 2, "lnrs")]
# As in speech, a word's frequency falls with its rank.
_SHARES = np.cumsum(1 / np.arange(1, len(VOCABULARY) + 1))


def talk(seed: int, clips: int, *, timed: bool = False) -> Transcript:
    """Returns 150 random words a minute, in sentences of one cue each."""
    draws = np.random.default_rng(seed).random((int(clips * CLIP_SECONDS / WORD_SECONDS / CUE_WORDS), CUE_WORDS))
    cues = []
    for number, ranks in enumerate(_SHARES.searchsorted(draws * _SHARES[-1])):
        texts, times = [VOCABULARY[rank] for rank in ranks], (number * CUE_WORDS + np.arange(CUE_WORDS + 1))
        times = (times * WORD_SECONDS).round(2).tolist()
        words = tuple(map(Word, times, times[1:], texts)) if timed else ()
        cues.append(Cue(start=times[0], end=times[-1], text=" ".join(texts) + ".", words=words))
    return Transcript(cues=tuple(cues))


def phrase(number: int) -> str:
    """Returns three words that are said in a row in this video, in both galleries."""
    return " ".join(talk(number, 1).cues[0].text.split()[:3])


SEARCHES: dict[str, Callable[[int], dict[str, Any]]] = {
    "three words in a row": lambda n: {"said": phrase(n)},
    "a common word": lambda n: {"said": VOCABULARY[n]},
    "a rare word": lambda n: {"said": VOCABULARY[-1 - n]},
    "three common words": lambda n: {"said": " ".join(VOCABULARY[n : n + 3])},
    "words that nobody says": lambda n: {"said": f"nobody {n}"},
    "three words and a filter": lambda n: {"said": phrase(n), "filter": {"year": 2000 + n}},
    "three words and an edit": lambda n: {"said": phrase(n), "edit": str(n), "policy": "fast"},
}


async def build(settings: Settings, gallery: str, clips: int) -> None:
    records = [record_of(f"{n:05}.mp4", VIDEO_CLIPS, {"year": 2000 + n % 20}) for n in range(clips // VIDEO_CLIPS)]
    vectors = np.split(synthetic(0, len(records) * VIDEO_CLIPS, DIMENSION), len(records))
    await fill(settings, gallery, records, vectors, words=lambda number: talk(number, VIDEO_CLIPS))


async def wall_ms(action: Callable[[], Any]) -> float:
    started = time.perf_counter()
    await action()
    return 1000 * (time.perf_counter() - started)


async def measure_searches(figures: Figures, sizes: dict[str, Settings], *, on_server: bool) -> None:
    """The galleries take turns. A server's CPU time is not in this process, so there the wall time is taken."""
    async with AsyncExitStack() as stack:
        engines = {it: await stack.enter_async_context(Engine.open(sizes[it], InstantModel(DIMENSION))) for it in sizes}
        cost = wall_ms if on_server else cpu_ms
        for gallery, engine in engines.items():
            if not (await engine.search(Query(said=phrase(0)), gallery=gallery)).results:
                raise RuntimeError(f"the gallery {gallery} does not find its words")
        for name, fields in SEARCHES.items():
            turns = [
                [await cost(partial(engines[it].search, Query(**fields(n)), gallery=it)) for it in engines]
                for n in range(REPEATS)
            ]
            usual, tenfold = map(median, zip(*turns, strict=True))
            add_growth(figures, name, "ms", usual, tenfold, 2, None if on_server else SEARCH_CEILING)


def store_words(settings: Settings, hours: int) -> float:
    """Returns the peak memory of storing one video's clips, and then its words, each with its own times.

    Milvus Lite runs in this process, so its memory is included.
    """

    async def run() -> None:
        clips, gallery = hours * 3600 // CLIP_SECONDS, f"hours{hours}"
        await fill(settings, gallery, [record_of("talk", clips, {})], [synthetic(0, clips, DIMENSION)])
        async with Engine.open(settings, InstantModel(DIMENSION)) as engine:
            await set_transcript(await engine.dependencies(gallery), gallery, "talk", talk(0, clips, timed=True))

    asyncio.run(run())
    return peak_megabytes()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clips", type=int, default=5000, help="of the smaller gallery")
    parser.add_argument("--server", action="store_true", help="use a Milvus server, and not Milvus Lite")
    given, figures, sizes, peaks = parser.parse_args(), Figures(), {}, []
    with TemporaryDirectory() as scratch, on_a_server() if given.server else nullcontext() as served:

        def settings_of(name: str) -> Settings:
            return Settings.model_validate({"data_dir": Path(scratch, name), "profile": "paper"})

        for clips in (given.clips, 10 * given.clips):
            gallery = f"g{clips}"
            sizes[gallery] = served or settings_of(gallery)
            asyncio.run(build(sizes[gallery], gallery, clips))
        asyncio.run(measure_searches(figures, sizes, on_server=given.server))
        for hours in (1, 10):
            with fresh_process() as process:
                peaks.append(process.submit(store_words, served or settings_of(f"{hours}h"), hours).result())
    ceiling = None if given.server else STORING_CEILING
    add_growth(figures, "peak memory of storing an hour's clips and words", "MB", peaks[0], peaks[1], FLAT, ceiling)
    figures.exit_if_regressed()


if __name__ == "__main__":
    main()

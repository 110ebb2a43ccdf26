"""Transcribing: phrases found in a synthetic talk, words invented, CPU time beside transformers, and memory by length.

python -m benchmarks.models.speech [--minutes N] [--model NAME]
"""

import argparse
import asyncio
import os
import random
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.models.talk import SpokenWord, talk
from benchmarks.support.figures import Figures
from benchmarks.support.meters import fresh_process, own_cpu_seconds, peak_megabytes
from benchmarks.support.synthetic import FLAT, MEMORY_CEILING, InstantModel
from cascade.format.frame_loader import frame_loader
from cascade.models.local import LocalModels
from cascade.models.transcriber import Transcriber
from cascade.models.whisper.checkpoint import locate
from cascade.settings import Settings
from cascade.settings.whisper import Whisper
from cascade.video.speech.utterances import RATE
from cascade.video.speech.voices import Samples
from covrage.local import open_local
from tests.support.speech import music, talking_video, write_tracks

PHRASES, PART_SECONDS, QUIET_SECONDS = 300, 120, 600


class Models(InstantModel):
    """The real transcriber, beside an embedder that costs nothing."""

    def __init__(self, settings: Settings) -> None:
        super().__init__()
        self._real = LocalModels(settings, frame_loader(settings))

    async def transcriber(self) -> Transcriber:
        return await self._real.transcriber()


class Run(NamedTuple):
    cpu_seconds: float
    megabytes: float
    words: int
    found: float
    """The share of the phrases whose first hit starts and ends within a second of them."""


def transcribe(model: str, video: Path, warm_up: Path, phrases: list[SpokenWord]) -> Run:
    async def run() -> Run:
        settings = Settings(data_dir=video.with_suffix(""), whisper=Whisper(model=model))
        async with open_local(settings, Models(settings)) as library:
            await library.add(warm_up, "warm-up", gallery="warm-up", transcribe=True)
            await library.add(video, video.name)
            cpu = own_cpu_seconds()
            await library.transcribe(video_id=video.name)
            cpu, megabytes = own_cpu_seconds() - cpu, peak_megabytes()
            words = sum(len(cue.words) for it in await library.transcripts(video.name) for cue in it.cues)
            found = 0
            for text, start, end in phrases:
                hits = (await library.search(said=text)).results[:1]
                found += any(abs(hit.start - start) <= 1 and abs(hit.end - end) <= 1 for hit in hits)
        return Run(cpu, megabytes, words, found / max(len(phrases), 1))

    return asyncio.run(run())


def pipeline_seconds(model: str, sound: Samples) -> float:
    """The pipeline is asked for what we give, the times of words, and decodes greedily as we do."""
    import transformers

    transformers.logging.set_verbosity_error()
    hear = transformers.pipeline("automatic-speech-recognition", str(locate(model)), device="cpu")
    cpu = time.process_time()
    hear(sound, return_timestamps="word", generate_kwargs={"num_beams": 1})
    return time.process_time() - cpu


def phrases_in(words: list[SpokenWord]) -> list[SpokenWord]:
    """Draws from the runs of three words that are said once only, and with no long pause."""
    runs = zip(words, words[1:], words[2:], strict=False)
    phrases = [SpokenWord(" ".join(word.text for word in run), run[0].start, run[-1].end) for run in runs]
    counts = Counter(phrase.text for phrase in phrases)
    unique = [phrase for phrase in phrases if counts[phrase.text] == 1 and phrase.end - phrase.start < 4]
    return random.Random(0).sample(unique, min(PHRASES, len(unique)))


def silence_and_music() -> Samples:
    """Music for half of the time, then silence, then a quiet room."""
    hiss = np.random.default_rng(0).normal(0, 0.003, QUIET_SECONDS // 4 * RATE)
    return np.concatenate([music(QUIET_SECONDS / 2, 1000), np.zeros_like(hiss), hiss], dtype=np.float32)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=int, default=60, help="of the talk; each length is another talk")
    parser.add_argument("--model", default=Whisper().model)
    given, figures = parser.parse_args(), Figures()
    # Threads that wait for each other would count as CPU time, most of all for the pipeline.
    os.environ["OMP_NUM_THREADS"] = "1"
    sound, words = talk(given.minutes)
    with tempfile.TemporaryDirectory() as scratch:
        warm_up = talking_video(Path(scratch, "warm-up.mp4"))

        def run(name: str, sound: Samples, phrases: list[SpokenWord]) -> Run:
            video = write_tracks(Path(scratch, f"{name}.mp4"), [sound])
            with fresh_process() as process:
                return process.submit(transcribe, given.model, video, warm_up, phrases).result()

        quiet = run("quiet", silence_and_music(), [])
        figures.add("words invented in ten minutes of silence and music", quiet.words, at_most=0, ceiling=0)
        figures.add("CPU time for those ten minutes", quiet.cpu_seconds, "s")
        part = run("part", sound[: PART_SECONDS * RATE], [])
        with fresh_process() as process:
            theirs = process.submit(pipeline_seconds, given.model, sound[: PART_SECONDS * RATE]).result()
        figures.add("CPU time for the talk's first two minutes", part.cpu_seconds, "s")
        figures.add("CPU time, over transformers' pipeline", part.cpu_seconds / theirs, at_most=0.5, ceiling=0.3)
        whole = run("whole", sound, phrases := phrases_in(words))
    figures.add(f"of {len(phrases)} phrases, found first and within 1 s", 100 * whole.found, "%", at_least=90, floor=87)
    figures.add("CPU time a minute of talk", whole.cpu_seconds / given.minutes, "s")
    figures.add(f"peak memory for {given.minutes} minutes", whole.megabytes, "MB")
    figures.add(
        "peak memory, over that for two minutes", whole.megabytes / part.megabytes, at_most=FLAT, ceiling=MEMORY_CEILING
    )
    figures.exit_if_regressed()


if __name__ == "__main__":
    main()

"""Edited videos with known shots, joined from real clips with a seed."""

import math
import random
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import av
import numpy as np
from PIL import Image, ImageOps

EFFECTS = ("flash", "pan", "shake")
_SHORTEST_SECONDS = 1.0


class Shot(NamedTuple):
    """Lengths are in frames."""

    clip: Path
    length: int
    effect: str | None
    join: str
    """How it follows the shot before: `cut`, `dissolve` or `fade`."""
    overlap: int
    start: int


@dataclass(frozen=True)
class Reel:
    seed: int
    size: tuple[int, int]
    rate: int
    bars: bool = False
    """Clips of another shape get black bars, instead of being cropped."""
    encoding: str = "b-adapt=1"
    """Parameters for x264."""

    def plan(self, clips: Sequence[Path], count: int) -> list[Shot]:
        """Half the joins are cuts, and the others last 0.3 to 2 s. A third of the shots get an effect."""
        chance, shots = random.Random(self.seed), list[Shot]()
        usable = [clip for clip in clips if seconds_of(clip) >= 1.5]
        for clip in chance.sample(usable, count):
            length = int(seconds_of(clip) * self.rate)
            join, overlap, start = "cut", 0, 0
            if shots:
                last = shots[-1]
                room = min(last.length - last.overlap, length) - _SHORTEST_SECONDS * self.rate
                overlap = int(min(room, chance.uniform(0.3, 2) * self.rate))
                join = chance.choice(["cut", "cut", "dissolve", "fade"]) if overlap >= 0.3 * self.rate else "cut"
                overlap = 0 if join == "cut" else overlap
                start = last.start + last.length - overlap
            effect = chance.choice(EFFECTS) if chance.random() < 1 / 3 else None
            shots.append(Shot(clip, length, effect, join, overlap, start))
        return shots

    def seconds(self, shots: Sequence[Shot]) -> float:
        return (shots[-1].start + shots[-1].length) / self.rate

    def pictures(self, shots: Sequence[Shot]) -> Iterator[Image.Image]:
        chance, leaving = random.Random(self.seed), iter(list[Image.Image]())
        for shot, kept in zip(shots, [*(shot.overlap for shot in shots[1:]), 0], strict=True):
            coming = self._filmed(shot, chance)
            for number, (old, new) in enumerate(zip(leaving, coming, strict=False)):
                yield _joined(old, new, shot.join, (number + 1) / (shot.overlap + 1))
            yield from islice(coming, shot.length - shot.overlap - kept)
            leaving = coming

    def write(self, shots: Sequence[Shot], path: Path) -> None:
        partial = path.with_suffix(".partial")
        with av.open(str(partial), "w", "mp4") as output:
            stream = output.add_stream("libx264", self.rate, {"preset": "veryfast", "x264-params": self.encoding})
            stream.width, stream.height = self.size
            stream.codec_context.thread_count = 1
            for picture in self.pictures(shots):
                output.mux(stream.encode(av.VideoFrame.from_ndarray(np.asarray(picture))))
            output.mux(stream.encode())
        partial.replace(path)

    def _filmed(self, shot: Shot, chance: random.Random) -> Iterator[Image.Image]:
        """A clip with fewer frames a second than the reel repeats them, and so moves in jerks."""
        effect = _effect(shot.effect, shot.length / self.rate, random.Random(chance.random()))
        source, previous = self._source(shot.clip), None
        for number in range(shot.length):
            picture = effect(source[number * len(source) // shot.length], number / self.rate)
            if picture is not previous:
                fitted = (ImageOps.pad if self.bars else ImageOps.fit)(picture, self.size, Image.Resampling.BILINEAR)
            previous = picture
            yield fitted

    def _source(self, clip: Path) -> list[Image.Image]:
        with av.open(str(clip)) as video:
            return [Image.fromarray(frame.to_ndarray(format="rgb24")) for frame in video.decode(video=0)]


@cache
def seconds_of(clip: Path) -> float:
    with av.open(str(clip)) as video:
        return (video.duration or 0) / av.time_base


def _joined(old: Image.Image, new: Image.Image, join: str, share: float) -> Image.Image:
    if join == "dissolve":
        return Image.blend(old, new, share)
    return Image.blend(Image.new("RGB", old.size), old if share < 0.5 else new, abs(2 * share - 1))


def _effect(name: str | None, seconds: float, chance: random.Random) -> Callable[[Image.Image, float], Image.Image]:
    begin = chance.uniform(0.3, 0.6) * seconds
    flash_seconds, strength, pan_seconds = chance.uniform(0.04, 0.2), chance.uniform(0.5, 1), chance.uniform(0.25, 0.7)

    def flash(picture: Image.Image, time: float) -> Image.Image:
        lit = begin <= time < begin + flash_seconds
        return Image.blend(picture, Image.new("RGB", picture.size, "white"), strength) if lit else picture

    def pan(picture: Image.Image, time: float) -> Image.Image:
        """Pans from the left half to the right, so that nothing of the first view remains."""
        done = min(1, max(0, (time - begin) / pan_seconds))
        return _part(picture, 0.5, (1 - math.cos(math.pi * done)) / 2, 0.5)

    def shake(picture: Image.Image, time: float) -> Image.Image:
        return _part(picture, 0.88, chance.random(), chance.random())

    return {"flash": flash, "pan": pan, "shake": shake}[name] if name else lambda picture, time: picture


def _part(picture: Image.Image, share: float, across: float, down: float) -> Image.Image:
    width, height = int(picture.width * share), int(picture.height * share)
    left, top = int((picture.width - width) * across), int((picture.height - height) * down)
    return picture.crop((left, top, left + width, top + height))

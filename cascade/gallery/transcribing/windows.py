"""Packs utterances into windows, since Whisper takes as long to listen to one second as to thirty."""

from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path

import numpy as np

from cascade.video.speech.utterances import RATE, WINDOW, Sound, Utterance


@dataclass
class Window:
    """Utterances of one track, end to end, without the pauses between them."""

    utterances: list[Utterance]

    @property
    def length(self) -> int:
        return sum(utterance.length for utterance in self.utterances)

    def read(self, file: Path) -> Sound:
        return np.concatenate([utterance.read(file) for utterance in self.utterances])

    def in_video(self, start: float, end: float) -> tuple[float, float]:
        """Turns a word's times in the window into times in the video, within the utterance that holds most of it."""
        ends = accumulate(utterance.length / RATE for utterance in self.utterances)
        spans = [
            (last - it.length / RATE, last, it.start / RATE) for it, last in zip(self.utterances, ends, strict=True)
        ]
        first, last, begins = max(spans, key=lambda span: min(end, span[1]) - max(start, span[0]))
        start, end = (round(begins + min(max(time, first), last) - first, 3) for time in (start, end))
        return max(start, 0), max(start, end, 0)


def windows_of(utterances: list[Utterance]) -> list[Window]:
    windows: list[Window] = []
    latest: dict[int, Window] = {}
    for utterance in utterances:
        window = latest.get(utterance.track)
        if window is None or window.length + utterance.length > WINDOW:
            windows.append(window := Window([]))
            latest[utterance.track] = window
        window.utterances.append(utterance)
    return windows

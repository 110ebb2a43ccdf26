"""Detects shot changes and still pictures as a video is decoded, and keeps only its last minute in memory."""

from bisect import bisect_left
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from cascade.video.scans import SECOND
from cascade.video.shots.changes import CONTEXT, Change, changes
from cascade.video.shots.tiny_frames import STILL_LEVELS, TinyFrames

_STRETCH = 60 * SECOND


@dataclass
class Findings:
    changes: list[Change] = field(default_factory=list)
    stills: list[tuple[int, int]] = field(default_factory=list)
    """For each picture that stands still, the stamps of its first frame and of the frame that ends it."""


class ShotDetector:
    """The detector's state travels with each job for a part of the video, so that no worker is held for all of it."""

    def __init__(self, origin: int, least_still: int) -> None:
        self._least_still = least_still
        self._stamps: list[int] = []
        self._frames: list[TinyFrames] = []
        self._judged = self._held_since = origin
        self._held: NDArray[np.int16] | None = None
        self._found = Findings()

    def add(self, stamp: int, frame: TinyFrames) -> None:
        if self._stamps and stamp <= self._stamps[-1]:
            return
        if self._held is None or np.abs(self._held - frame).max() > STILL_LEVELS:
            self._end_still(stamp)
            self._held = frame.astype(np.int16)
        self._stamps.append(stamp)
        self._frames.append(frame)
        if stamp - self._judged > _STRETCH:
            self._judge(stamp - CONTEXT)

    def finish(self, end: int) -> None:
        self._end_still(end)
        if self._stamps:
            self._judge(end)

    def take(self) -> Findings:
        """Returns and clears what was found since the last call."""
        found, self._found = self._found, Findings()
        return found

    def _end_still(self, stamp: int) -> None:
        if stamp - self._held_since >= self._least_still:
            self._found.stills.append((self._held_since, stamp))
        self._held_since = stamp

    def _judge(self, until: int) -> None:
        found = changes(np.array(self._stamps), np.stack(self._frames))
        self._found.changes += [change for change in found if self._judged <= change.at < until]
        self._judged = until
        old = max(0, bisect_left(self._stamps, until - CONTEXT) - 1)
        del self._stamps[:old], self._frames[:old]

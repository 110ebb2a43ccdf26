"""The parts of cutting that need no FFmpeg: where a cut begins and ends, and a file's frame rate and timecode."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from cascade.video.scans import SECOND, Scan

# A frame that outlasts the range by more than this is being held, and is cut short.
_LONGEST_FRAME = SECOND // 2


class Timing(NamedTuple):
    rate: Fraction
    timecode: str | None
    """The first frame's timecode. A semicolon before the frames means drop-frame."""
    sound: bool


class Span(NamedTuple):
    """A range of a video, between two stamps."""

    start: int
    end: int

    @property
    def seconds(self) -> float:
        return (self.end - self.start) / SECOND


def span_of(scan: Scan, start: float, end: float) -> Span:
    """Returns the span from when the range's first frame appears until its last ends, so each keeps its length."""
    timeline = scan.track.timeline
    stamps = timeline.between(start, end).stamps
    after = int(np.searchsorted(timeline.stamps, stamps[-1], "right"))
    leaves = int(timeline.stamps[after]) if after < len(timeline.stamps) else timeline.stamp(scan.duration)
    held = leaves - timeline.stamp(end) > _LONGEST_FRAME
    first = max(int(stamps[0]), timeline.stamp(start))
    return Span(first, max(first + 1, timeline.stamp(end) if held else leaves))

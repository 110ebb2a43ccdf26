"""The parts of cutting that need no FFmpeg: where a cut begins and ends, and a file's frame rate and timecode."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from cascade.video.scans import FIELD, SECOND, Scan

# A frame that outlasts the range by more than this, at either end, is being held, and is cut short.
_LONGEST_FRAME = SECOND // 2
# The times in a clip's id are rounded down to milliseconds, so its first frame may begin this long after its start.
_ROUNDING = SECOND // 1000
_FEWEST_GAPS = 4


class Timing(NamedTuple):
    rate: Fraction
    timecode: str | None
    """The first frame's timecode, counted at `rate`. A semicolon before the frames means drop-frame."""
    sound: bool


class Pace(NamedTuple):
    """How many frames a video has in a second, by their stamps."""

    median: float
    average: float
    """Pauses are left out."""


class Span(NamedTuple):
    """A range of a video, between two stamps."""

    start: int
    end: int

    @property
    def seconds(self) -> float:
        return (self.end - self.start) / SECOND


def pace_of(scan: Scan) -> Pace | None:
    """Returns None for a video with too few frames to tell."""
    gaps = np.diff(scan.track.timeline.stamps)
    if len(gaps) < _FEWEST_GAPS:
        return None
    median = float(np.median(gaps))
    average = float(gaps[gaps <= max(_LONGEST_FRAME, 4 * median)].mean())
    fields = 2 if scan.track.interlaced and median < FIELD else 1
    return Pace(SECOND / median / fields, SECOND / average / fields)


def part_for_cut(scan: Scan, start: float, end: float) -> Scan:
    """Returns the scan of a cut's frames: from the one on screen at `start`, to the last that begins before `end`."""
    timeline = scan.track.timeline
    on_screen = int(timeline.stamps[timeline.stamps.searchsorted(timeline.stamp(start) + _ROUNDING, "right") - 1])
    since = (on_screen - timeline.origin) / SECOND
    return scan.between(since, max(end, since + 1 / SECOND))


def span_of(scan: Scan, start: float, end: float) -> Span:
    """Returns the span from when the range's first frame appears until its last ends, so each keeps its length."""
    timeline = scan.track.timeline
    stamps = part_for_cut(scan, start, end).track.timeline.stamps
    after = int(np.searchsorted(timeline.stamps, stamps[-1], "right"))
    leaves = int(timeline.stamps[after]) if after < len(timeline.stamps) else timeline.stamp(scan.duration)
    held = leaves - timeline.stamp(end) > _LONGEST_FRAME
    first = int(stamps[0]) if timeline.stamp(start) - stamps[0] <= _LONGEST_FRAME else timeline.stamp(start)
    return Span(first, max(first + 1, timeline.stamp(end) if held else leaves))

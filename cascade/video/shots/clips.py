"""Turns shot boundaries into clips, with pure functions. Times are in seconds."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence
from itertools import chain, pairwise
from typing import TYPE_CHECKING

from cascade.video.scans import Timeline

if TYPE_CHECKING:  # Workers import this package, and start faster without the settings.
    from cascade.settings.video import Lengths

Span = tuple[float, float]

SHORTEST_SHOT = 0.75


def split(duration: float, lengths: "Lengths") -> list[Span]:
    """The whole video, or windows over it."""
    return [(0.0, duration)] if lengths.keeps_whole(duration) else _windows(0.0, duration, lengths)


def join_empty(windows: Sequence[Span], timeline: Timeline) -> list[Span]:
    """Joins consecutive windows in which no frame begins, since they all show the same picture."""
    clips: list[Span] = []
    was_empty = False
    for start, end in windows:
        first, stop = timeline.stamps.searchsorted([timeline.stamp(start), timeline.stamp(end)])
        clips.append((clips.pop()[0] if was_empty and first == stop else start, end))
        was_empty = first == stop
    return clips


def at_shots(duration: float, changes: Iterable[float], stills: Sequence[Span], lengths: "Lengths") -> list[Span]:
    """Splits a video at `changes` and sorted `stills`. Of two changes that are too close, the first listed stays.

    A short video is split only where its shot changes, so that one with a single shot stays whole.
    """
    bounds, is_short = [0.0, duration], lengths.keeps_whole(duration)
    for time in map(_floor, changes if is_short else chain(changes, *stills)):
        place = bisect_left(bounds, time, 1, len(bounds) - 1)
        if min(time - bounds[place - 1], bounds[place] - time) >= SHORTEST_SHOT:
            bounds.insert(place, time)
    if is_short:
        return list(pairwise(bounds))
    clips = []
    for start, end in pairwise(bounds):
        middle = (start + end) / 2
        still = bisect_right(stills, (middle, math.inf))
        clips += [(start, end)] if still and middle < stills[still - 1][1] else _windows(start, end, lengths)
    return clips


def _windows(start: float, end: float, lengths: "Lengths") -> list[Span]:
    """Covers the range with overlapping windows of equal length, so that no stub is left at the end."""
    overlap = lengths.overlap_seconds
    count = max(1, round((end - start - overlap) / (lengths.clip_seconds - overlap)))
    step = (end - start - overlap) / count
    starts = [round(start + number * step, 3) for number in range(count)]
    ends = [round(following + overlap, 3) for following in starts[1:]]
    return list(zip(starts, [*ends, end], strict=True))


def _floor(time: float) -> float:
    """Rounds down to the milliseconds of a clip's id. Rounding up would put a shot's first frame in the clip before."""
    return math.floor(round(time * 1000, 3)) / 1000

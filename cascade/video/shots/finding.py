"""Splits a video at its shots, by running the detector in the decoding processes, part by part."""

from collections.abc import Awaitable, Callable
from itertools import pairwise
from typing import TYPE_CHECKING, Any

from cascade.video.scans import SECOND, Scan, Timeline
from cascade.video.shots.changes import Change
from cascade.video.shots.clips import Span, at_shots
from cascade.video.shots.detector import ShotDetector

if TYPE_CHECKING:
    from cascade.settings.video import Lengths

Run = Callable[..., Awaitable[Any]]
"""Runs the named job on a part of the video."""

_PART = 120 * SECOND


async def find_clips(run: Run, scan: Scan, lengths: "Lengths") -> list[Span]:
    timeline = scan.track.timeline
    detector = ShotDetector(timeline.origin, round(lengths.clip_seconds * SECOND))
    bounds = _parts(timeline, scan.duration)
    cuts, gradual, stills = [], [], []
    for start, end in pairwise(bounds):
        detector = await run("detect_shots", _between(scan, start, end), detector, end == bounds[-1])
        found = detector.take()
        cuts += [await _exactly(run, scan, change) for change in found.changes if change.kind == "cut"]
        gradual += [change.at for change in found.changes if change.kind != "cut"]
        stills += [(_seconds(timeline, first), _seconds(timeline, stop)) for first, stop in found.stills]
    return at_shots(scan.duration, [_seconds(timeline, stamp) for stamp in cuts + gradual], stills, lengths)


def _parts(timeline: Timeline, duration: float) -> list[int]:
    """Returns the stamps that divide the video into parts. They are keyframes, so that nothing is decoded twice."""
    bounds, keys = [timeline.origin], timeline.keys[:, 0]
    while (row := keys.searchsorted(bounds[-1] + _PART)) < len(keys) and keys[row] < timeline.stamps[-1]:
        bounds.append(int(keys[row]))
    return [*bounds, timeline.stamp(duration)]


async def _exactly(run: Run, scan: Scan, cut: Change) -> int:
    """Returns a cut's exact stamp. If the first pass skipped frames there, which is rare, they are decoded now."""
    after, at = scan.track.timeline.stamps.searchsorted([cut.after, cut.at])
    if at - after <= (2 if scan.track.interlaced else 1):
        return cut.at
    stamp: int = await run("place_cut", _between(scan, cut.after, cut.at + 1))
    return stamp


def _between(scan: Scan, start: int, end: int) -> Scan:
    return scan.between(_seconds(scan.track.timeline, start), _seconds(scan.track.timeline, end))


def _seconds(timeline: Timeline, stamp: int) -> float:
    return (stamp - timeline.origin) / SECOND

"""Makes all the frame packs of one clip from one pass over it."""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager

import numpy as np

from cascade.errors import VideoError
from cascade.footage import Images, Probing, View
from cascade.roles import Vector
from cascade.video import packs
from cascade.video.pictures import Draft, Painter, draft_side
from cascade.video.reader import Reader
from cascade.video.scans import FIELD, SECOND, Sample, Scan
from cascade.video.selection import Novelty, by_novelty, evenly, probe_count

Choice = dict[View, list[int]]
"""The stamps of each view's frames."""
Readers = Callable[[int, int], AbstractContextManager[Reader]]
"""Lends a reader for the frames from one stamp to another."""

_THUMBNAIL = 320
_PROBE_BATCH = 32
_PROBE_BATCH_BYTES = 8 << 20
# Any probe may be chosen, so its draft is kept. Above this many bytes, the chosen ones are decoded again instead.
_KEPT_BYTES = 96 << 20


def sample(
    readers: Readers,
    scan: Scan,
    start: float,
    end: float,
    views: Iterable[View],
    probing: Probing,
    embed: Callable[[Images], Vector],
    progress: Callable[[], None],
) -> Sample:
    """Makes the clip's frame packs and thumbnail. `scan` holds only this clip's frames."""
    clip = _Clip(readers, scan, start, end, progress)
    stamps = scan.track.timeline.stamps
    distinct = {view.pack: view for view in views}.values()
    chosen: Choice = {
        view: stamps[evenly(stamps, view.budget)].tolist() for view in distinct if view.selection == "even"
    }
    if novel := [view for view in distinct if view.selection == "novelty"]:
        probes = stamps[evenly(stamps, probe_count(clip.duration, len(stamps), probing))].tolist()
        if all(len(probes) <= view.budget for view in novel):
            chosen |= dict.fromkeys(novel, probes)
        else:
            probes, novelty = clip.probe(probes, probing.size, embed, chosen, novel)
            chosen |= {view: [probes[at] for at in by_novelty(novelty, view.budget, probing.mix)] for view in novel}
    clip.collect(chosen)
    return Sample({view.pack: clip.pack(view, chosen[view]) for view in chosen}, clip.thumbnail(), clip.warnings())


class _Clip:
    def __init__(self, readers: Readers, scan: Scan, start: float, end: float, progress: Callable[[], None]) -> None:
        self._readers, self._progress = readers, progress
        self._painter, self._timeline = Painter(scan), scan.track.timeline
        self._zero, self.duration = self._timeline.stamp(start), round(end - start, 6)
        self._drafts: dict[tuple[int, int], Draft] = {}  # The key is the wanted stamp and the draft's side.
        self._stand_ins: dict[int, int | None] = {}  # For each undecodable stamp, the frame shown instead, if any.

    def probe(
        self, probes: list[int], size: int, embed: Callable[[Images], Vector], chosen: Choice, later: list[View]
    ) -> tuple[list[int], list[float]]:
        """Returns the decodable probes and their novelty. The same pass keeps the frames that are already `chosen`."""
        keep = _sides(chosen)
        sides = {draft_side(view.size) for view in later}
        if len(probes) * sum(map(self._bytes, sides)) <= _KEPT_BYTES:
            for stamp in probes:
                keep[stamp] |= sides
        batch_size = min(_PROBE_BATCH, max(1, _PROBE_BATCH_BYTES // self._bytes(size)))
        probed, batch, novelty = [], [], Novelty()
        for stamp, draft in self._pass(keep, set(probes), draft_side(size)):
            probed.append(stamp)
            batch.append(self._painter.picture(draft, size))
            if len(batch) == batch_size:
                novelty.add(embed(np.stack(batch)))
                batch.clear()
        if batch:
            novelty.add(embed(np.stack(batch)))
        return probed, novelty.values if probed else []

    def collect(self, chosen: Choice) -> None:
        """Decodes the chosen frames that are not at hand."""
        lacking = {
            stamp: sides
            for stamp, sides in _sides(chosen).items()
            if self._actual(stamp) is not None and any((stamp, side) not in self._drafts for side in sides)
        }
        if lacking:
            list(self._pass(lacking, set(), 0))

    def pack(self, view: View, stamps: list[int]) -> bytes:
        shown = {actual: stamp for stamp in stamps if (actual := self._actual(stamp)) is not None}
        if not shown:
            raise VideoError("the video is incomplete or damaged: no frame of this clip can be decoded")
        jpegs = [self._jpeg(self._drafts[stamp, draft_side(view.size)], view.size) for stamp in shown.values()]
        times = [max(0, actual - self._zero) / SECOND for actual in shown]
        return packs.join(jpegs, times, self.duration, self._painter.size(view.size))

    def thumbnail(self) -> bytes:
        middle = self._zero + self.duration * SECOND / 2
        # A frame that comes long after the middle is what ends a pause, and not what the clip shows.
        nearest = min(self._drafts, key=lambda key: (key[0] > middle + 2 * SECOND, abs(key[0] - middle)))
        return self._jpeg(self._drafts[nearest], _THUMBNAIL)

    def warnings(self) -> tuple[str, ...]:
        lost = sum(actual is None or actual - stamp > FIELD for stamp, actual in self._stand_ins.items())
        return (f"the video is damaged: {lost} of the chosen frames could not be decoded",) if lost else ()

    def _pass(self, keep: dict[int, set[int]], probes: set[int], probe_side: int) -> Iterator[tuple[int, Draft]]:
        """Keeps the drafts that `keep` names, and yields those of the probes."""
        targets = sorted(probes | keep.keys())
        done = 0
        with self._readers(targets[0], targets[-1]) as reader:
            for actual, frame in reader.frames_at(self._timeline, targets):
                if actual > self._timeline.stamps[-1] + FIELD:
                    break
                served = targets[done : (done := bisect_right(targets, actual))]
                probe = next((stamp for stamp in served if stamp in probes), None)
                sides = {side for stamp in served for side in keep.get(stamp, ())}
                if probe is not None:
                    sides.add(probe_side)
                drafts = {side: self._painter.draft(frame, reader.pixel_aspect, side) for side in sides}
                self._drafts |= {(stamp, side): drafts[side] for stamp in served for side in keep.get(stamp, ())}
                self._stand_ins |= {stamp: actual for stamp in served if stamp != actual}
                if probe is not None:
                    yield probe, drafts[probe_side]
        self._stand_ins |= dict.fromkeys(targets[done:])

    def _actual(self, stamp: int) -> int | None:
        return self._stand_ins.get(stamp, stamp)

    def _jpeg(self, draft: Draft, size: int) -> bytes:
        self._progress()
        return packs.jpeg(self._painter.picture(draft, size))

    def _bytes(self, long_side: int) -> int:
        return 3 * math.prod(self._painter.size(long_side))


def _sides(chosen: Choice) -> defaultdict[int, set[int]]:
    """Returns the draft sizes that each chosen frame needs, by its stamp."""
    sides = defaultdict(set)
    for view, stamps in chosen.items():
        for stamp in stamps:
            sides[stamp].add(draft_side(view.size))
    return sides

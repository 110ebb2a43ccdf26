"""Decodes chosen frames, and as few others as it can."""

from collections.abc import Callable, Collection, Iterator, Sequence
from fractions import Fraction
from itertools import chain

from cascade.video.scans import Scan, Timeline
from cascade.video.stills.frames import PictureFrames
from cascade.video.streams.frames import Stamped, StreamFrames


class Reader:
    """One open video, for any number of passes over its parts. A pass that starts further on resumes the decoder."""

    def __init__(self, scan: Scan, threads: int, progress: Callable[[], None], rough: bool = False) -> None:
        """`rough` saves a quarter of the work, and gives pictures that are right only when made very small."""
        self.progress = progress
        self._source = (
            PictureFrames(scan, progress) if scan.track.by_pillow else StreamFrames(scan, threads, progress, rough)
        )
        self._frames: Iterator[Stamped] = iter(())
        self._latest: Stamped | None = None
        self._wanted: Collection[int] | None = None
        self._last_wanted = 0
        self._skipped: list[int] = []  # The highest stamp that was left out, if any was.
        self._run_up = 0  # How far before a frame decoding has had to start, where keyframes proved false.

    @property
    def pixel_aspect(self) -> Fraction | None:
        """The latest frame's pixel aspect ratio, as the codec gives it."""
        return self._source.pixel_aspect

    def frames_at(self, timeline: Timeline, targets: Sequence[int]) -> Iterator[Stamped]:
        """The frames with these rising stamps. The next good frame stands in for one that cannot be decoded."""
        if len(targets):
            self._begin(set(targets), targets[0], targets[-1])
        found = None
        for target in targets:
            if (found is None or found[0] < target) and (found := self._find(timeline, target)):
                yield found

    def all_frames(self, timeline: Timeline, wanted: Collection[int] | None = None) -> Iterator[Stamped]:
        """Yields the timeline's frames. With `wanted`, other frames are left out where that saves decoding them."""
        first, last = timeline.stamps[[0, -1]].tolist()
        self._begin(wanted, first, last)
        found = self._find(timeline, first)
        while found and found[0] <= last:
            yield found
            found = self._advance(found[0] + 1) if found[0] < last else None

    def close(self) -> None:
        self._source.close()

    def _begin(self, wanted: Collection[int] | None, first: int, last: int) -> None:
        self._wanted, self._last_wanted = wanted, last
        if self._skipped and first <= self._skipped[0]:
            self._latest = None  # An unfinished pass may have left out what this one wants.

    def _may_skip(self, stamp: int) -> bool:
        # A decoder reads ahead, into frames that the next pass may want.
        if self._wanted is None or stamp in self._wanted or stamp >= self._last_wanted:
            return False
        self._skipped = [max([stamp, *self._skipped])]
        return True

    def _find(self, timeline: Timeline, target: int) -> Stamped | None:
        if self._latest and self._latest[0] == target:
            return self._latest
        key = timeline.key_before(target - self._run_up)
        if self._latest and self._latest[0] < target and self._source.has_passed(key):
            return self._advance(target)
        while True:
            earlier = timeline.key_before(key.stamp - max(1, target - key.stamp))
            last_try = earlier.stamp >= key.stamp
            self._latest, self._skipped = None, []
            frames = self._source.frames_from(key, self._may_skip, None if last_try else target)
            first = next(frames, None)
            if last_try or (first and first[0] <= target):
                self._frames = chain([first] if first else [], frames)
                return self._advance(target)
            key, self._run_up = earlier, target - earlier.stamp

    def _advance(self, target: int) -> Stamped | None:
        for found in self._frames:
            self._latest = found
            if found[0] >= target:
                return found
        return None

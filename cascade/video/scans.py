"""What is known about a video without FFmpeg: the results of scanning and sampling it."""

from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

SECOND = 1_000_000
"""Stamps are whole microseconds."""
FIELD = SECOND // 45
"""Longer than one field of an interlaced frame. A second field may have a stamp, but has no picture of its own."""

# A frame from before a clip's start belongs to it if it stays on screen for this long.
_HELD = SECOND // 2


class LimitNames(NamedTuple):
    """The settings that a scan's limits come from, for its refusals to name."""

    size: str = "limits.video_bytes"
    length: str = "limits.video_seconds"


GALLERY_LIMITS = LimitNames()


class Key(NamedTuple):
    """A packet that decoding can start from."""

    stamp: int
    ticks: int
    """The file's own timestamp for it."""
    position: int
    """Its byte offset, or -1."""


@dataclass(frozen=True)
class Timeline:
    """When frames are shown, with the file's gaps and jumps repaired."""

    stamps: NDArray[np.int64]
    """Every visible frame, in rising order."""
    keys: NDArray[np.int64]
    """A `Key` a row, in rising order."""
    origin: int
    """The stamp of the video's first visible frame."""
    counted: bool
    """The file does not say in which order its frames are shown, so they are counted as they leave the decoder."""
    by_decode_time: bool
    """Packets are stamped by when they are decoded, for lack of anything better."""

    def stamp(self, seconds: float) -> int:
        return self.origin + round(seconds * SECOND)

    def key_before(self, stamp: int) -> Key:
        return Key(*self.keys[self._key_row(stamp)].tolist())

    def is_far_from_a_key(self, stamp: int) -> bool:
        """Further than encoders go by default."""
        return stamp - self.key_before(stamp).stamp > 12 * SECOND

    def between(self, start: float, end: float) -> Self:
        """The part that one clip needs. It has at least one frame."""
        first, stop = np.searchsorted(self.stamps, [self.stamp(start), self.stamp(end)])
        if first and (first == stop or self.stamps[first] - self.stamp(start) > _HELD):
            first -= 1
        stamps = self.stamps[first : max(stop, first + 1)]
        rows = slice(self._key_row(stamps[0]), np.searchsorted(self.keys[:, 0], stamps[-1], "right") + 1)
        return replace(self, stamps=stamps, keys=self.keys[rows])

    def _key_row(self, stamp: int) -> int:
        # Counting is only sure from the second keyframe on: the first may be followed by frames that never come out.
        return max(0, int(np.searchsorted(self.keys[:, 0], stamp, "right")) - 1 - self.counted)


class Orientation(NamedTuple):
    """What turns a stored picture upright, in this order."""

    transpose: bool = False
    flip_rows: bool = False
    flip_columns: bool = False


@dataclass(frozen=True)
class Track:
    """The video stream of one file, as a worker needs it."""

    identity: tuple[int, ...]
    """Changes when the file does."""
    stored_size: tuple[int, int]
    orientation: Orientation
    interlaced: bool
    max_pixels: int | None
    timeline: Timeline


@dataclass(frozen=True)
class Scan:
    """A video that can be decoded and is within the limits."""

    path: Path
    duration: float
    width: int
    """As shown: upright, in square pixels."""
    height: int
    codec: str
    container: str
    media_type: str
    plays_in_browsers: bool
    """Browsers play the file as it is, with the same times and colours."""
    warnings: tuple[str, ...]
    track: Track = field(repr=False, compare=False)
    recorded: datetime | None = None
    """With the local offset if the file has it, else in UTC. A camera's clock with no known zone is naive."""

    def between(self, start: float, end: float) -> Self:
        """Small enough to send to a worker for each clip, however long the video is."""
        return replace(self, track=replace(self.track, timeline=self.track.timeline.between(start, end)))


@dataclass(frozen=True)
class Sample:
    """The frames of one clip."""

    packs: dict[str, bytes] = field(repr=False)
    """By `View.pack`."""
    thumbnail: bytes = field(repr=False)
    """A JPEG from the clip's middle."""
    warnings: tuple[str, ...] = ()

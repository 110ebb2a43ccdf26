"""What is known about a video without FFmpeg: the results of scanning and sampling it."""

import os
from dataclasses import dataclass, field, replace
from datetime import datetime
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from cascade.errors import LimitError
from cascade.video.cutting.ranges import RemoteFile

SECOND = 1_000_000
"""A stamp is a frame's time in whole microseconds."""
FIELD = SECOND // 45
"""Longer than one field of an interlaced frame. A second field may have a stamp, but has no picture of its own."""
INCOMPLETE = "the video is incomplete"
"""How each warning begins that says that some of a file cannot be read."""

# A frame from before a clip's start belongs to it if it stays on screen for this long.
_HELD = SECOND // 2
# Decoding a video keeps at least this many frames in memory, and decoding a still keeps one.
_STILL_FRAMES = 6
# Decoders spend memory on each row, however short, and FFmpeg cannot scale down a side of millions of pixels.
_LONGEST_SIDE = 250_000


class LimitNames(NamedTuple):
    """The settings that a scan's limits come from, for its refusals to name."""

    size: str = "limits.video_bytes"
    length: str = "limits.video_seconds"


GALLERY_LIMITS = LimitNames()


@dataclass(frozen=True)
class Bounds:
    """The limits of one scan."""

    max_bytes: int | None
    max_seconds: float | None
    frame_pixels: int | None
    names: LimitNames
    still: bool = False

    @property
    def max_pixels(self) -> int | None:
        return self.frame_pixels and self.frame_pixels * (_STILL_FRAMES if self.still else 1)

    def check_bytes(self, size: int) -> None:
        if self.max_bytes is not None and size > self.max_bytes:
            limit = f"{self.max_bytes:,} ({self.names.size})"
            raise LimitError(f"the file is too large: {size:,} bytes, and the limit is {limit}")

    def check_seconds(self, seconds: float) -> None:
        if self.max_seconds is not None and seconds > self.max_seconds:
            raise LimitError(f"the video is too long: the limit is {self.max_seconds:g} s ({self.names.length})")

    def check_pixels(self, width: int, height: int) -> None:
        if self.max_pixels is not None and width * height > self.max_pixels:
            raise self.too_large(f"{width}x{height}")
        if max(width, height) > _LONGEST_SIDE:
            what = "the picture is" if self.still else "frames are"
            raise LimitError(f"{what} too large: {width}x{height}, and the limit is {_LONGEST_SIDE:,} pixels a side")

    def too_large(self, size: str) -> LimitError:
        what, times = ("the picture is", f"{_STILL_FRAMES} times ") if self.still else ("frames are", "")
        limit = f"{self.max_pixels:,} pixels ({times}limits.frame_pixels)"
        return LimitError(f"{what} too large: {size}, and the limit is {limit}")


class Key(NamedTuple):
    """A packet that decoding can start from."""

    stamp: int
    ticks: int
    """The packet's timestamp in the file's own time base."""
    position: int
    """The packet's byte offset, or -1 if that is unknown."""


@dataclass(frozen=True)
class Timeline:
    """When frames are shown, with the file's gaps and jumps repaired."""

    stamps: NDArray[np.int64]
    """The stamp of every visible frame, in rising order."""
    keys: NDArray[np.int64]
    """The keyframes in rising order, with the fields of a `Key` in each row."""
    origin: int
    """The stamp of the video's first visible frame."""
    counted: bool
    """The file does not say in which order its frames are shown, so they are counted as they leave the decoder."""
    by_decode_time: bool
    """Packets are stamped by when they are decoded, for lack of anything better."""
    restarts: bool = False
    """The file's clock steps back or leaps, so its own timestamps cannot be used for seeking."""
    seekable: bool = True
    """No packet changes how the later ones are decoded."""
    earlier_keys: NDArray[np.int64] = field(default_factory=lambda: np.empty((0, 3), np.int64))
    """For a part of a timeline: a few keys before `keys`, back to the first, in case nearer ones prove false."""

    def stamp(self, seconds: float) -> int:
        return self.origin + round(seconds * SECOND)

    def key_before(self, stamp: int) -> Key:
        keys = self.earlier_keys if stamp < self.keys[0, 0] and len(self.earlier_keys) else self.keys
        return Key(*keys[self._key_row(keys, stamp)].tolist())

    def is_far_from_a_key(self, stamp: int) -> bool:
        """Whether the keyframe before this stamp is further away than encoders place them by default."""
        return stamp - self.key_before(stamp).stamp > 12 * SECOND

    def between(self, start: float, end: float) -> Self:
        """The part that one clip needs. It has at least one frame."""
        first, stop = np.searchsorted(self.stamps, [self.stamp(start), self.stamp(end)])
        if first and (first == stop or self.stamps[first] - self.stamp(start) > _HELD):
            first -= 1
        stamps = self.stamps[first : max(stop, first + 1)]
        row, stop = self._key_row(self.keys, stamps[0]), np.searchsorted(self.keys[:, 0], stamps[-1], "right") + 1
        earlier = sorted({max(0, row - 2**power) for power in range(row.bit_length() + 1)} - {row})
        return replace(
            self,
            stamps=stamps,
            keys=self.keys[row:stop],
            earlier_keys=np.concatenate([self.earlier_keys, self.keys[earlier]]),
        )

    def _key_row(self, keys: NDArray[np.int64], stamp: int) -> int:
        # Counting is only sure from the second keyframe on: the first may be followed by frames that never come out.
        return max(0, int(np.searchsorted(keys[:, 0], stamp, "right")) - 1 - self.counted)


class Orientation(NamedTuple):
    """What turns a stored picture upright, in this order."""

    transpose: bool = False
    flip_rows: bool = False
    flip_columns: bool = False


class Crop(NamedTuple):
    """The part of a stored frame that is shown."""

    width: int
    height: int
    left: int
    top: int


def identity_of(status: os.stat_result) -> tuple[int, ...]:
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns


@dataclass(frozen=True)
class Track:
    """The video stream of one file, as a worker needs it."""

    identity: tuple[int, ...]
    """The file's device, inode, size and modification time, or a remote file's size and hash."""
    stored_size: tuple[int, int]
    orientation: Orientation
    interlaced: bool
    max_pixels: int | None
    timeline: Timeline
    crop: Crop | None = None
    pixel_aspect: Fraction | None = None
    """The first frame's pixel aspect ratio, as the codec gives it. The container may overrule it."""
    profile: bytes | None = None
    """A picture's ICC profile, if it is not sRGB."""
    by_pillow: bool = False
    """Whether Pillow decodes the file instead of FFmpeg. Such a file has no sound."""


@dataclass(frozen=True)
class Scan:
    """A video that can be decoded and is within the limits."""

    path: Path | RemoteFile
    duration: float
    width: int
    """The displayed width: upright, in square pixels."""
    height: int
    codec: str
    container: str
    media_type: str
    plays_in_browsers: bool
    """Browsers play the file as it is, with the same times and colours."""
    warnings: tuple[str, ...]
    track: Track = field(repr=False, compare=False)
    recorded: datetime | None = None
    """The recording time, with the local offset if the file has it, else in UTC. It is naive if the zone is unknown."""
    has_subtitles: bool = False

    def between(self, start: float, end: float) -> Self:
        """Returns the scan of one clip, which is small enough to send to a worker however long the video is."""
        return replace(self, track=replace(self.track, timeline=self.track.timeline.between(start, end)))


@dataclass(frozen=True)
class Sample:
    """The frames of one clip."""

    packs: dict[str, bytes] = field(repr=False)
    """The frame packs, keyed by `View.pack`."""
    thumbnail: bytes = field(repr=False)
    """A JPEG from the clip's middle."""
    warnings: tuple[str, ...] = ()

"""What every format is given: one range of one file after another."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PurePath
from typing import NamedTuple, Self
from urllib.parse import quote

from cascade.records import Original
from covrage.export.picks import Selection
from covrage.export.timelines.timecodes import frames_of

STILL_SECONDS = 5
_STILL_RATE = 25.0
# Ids and Matroska both round a frame's time to the millisecond.
_SLACK = 0.001
# These end a line of an EDL, or are not allowed in XML.
_NOT_TEXT = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]")


class Written(NamedTuple):
    data: bytes
    warnings: list[str]


@dataclass(frozen=True)
class Shot:
    name: str
    path: PurePath
    """The file for an editing program to open. A relative path is for relinking."""
    rate: float
    timecode: str | None
    duration: float
    """The whole file's seconds."""
    start: float
    end: float
    size: tuple[int, int]
    sound: bool
    is_still: bool
    notes: dict[str, object]
    url: str | None = None
    """Where the file can be fetched, if it is not on this machine."""

    @classmethod
    def of(cls, it: Selection, original: Original, name: str, path: PurePath) -> Self:
        duration, start, end = (
            (STILL_SECONDS, 0, STILL_SECONDS) if it.is_still else (original.duration, it.start, it.end)
        )
        return cls(
            name=one_line(name),
            path=path,
            rate=original.frame_rate,
            timecode=original.timecode,
            duration=duration,
            start=start,
            end=end,
            size=(it.video.width, it.video.height),
            sound=original.sound,
            is_still=it.is_still,
            notes={"id": it.id, "gallery": it.gallery, "rank": it.number, "start_timecode": original.timecode},
        )

    def cut_to(self, saved: Path) -> Self:
        """The same shot as the whole of a saved clip. That of a photo has one frame."""
        seconds = (1 if self.is_still else self.frames(self.rate)[1]) / self.rate
        whole = replace(self, timecode=None, duration=seconds, start=0, end=seconds, is_still=False)
        return replace(whole, name=saved.name, path=saved)

    def zero(self, rate: float) -> int:
        """The number of the file's first frame, by its timecode."""
        return frames_of(self.timecode, rate, self.rate) if self.timecode else 0

    def length(self, rate: float) -> int:
        return max(1, round(self.duration * rate))

    def frames(self, rate: float) -> tuple[int, int]:
        """The first frame that is used, and how many are."""
        if math.isclose(rate, self.rate, rel_tol=1e-4) or self.is_still:
            # These are the frames of a saved clip: from the one on screen at the start.
            first, stop = math.floor((self.start + _SLACK) * rate), math.ceil((self.end - _SLACK) * rate)
        else:
            # Rounding inward keeps out the frames of the neighbouring shots.
            first, stop = math.ceil((self.start - _SLACK) * rate), math.floor((self.end + _SLACK) * rate)
        first = max(0, min(first, self.length(rate) - 1))
        return first, max(1, min(stop, self.length(rate)) - first)

    def uri(self) -> str:
        return self.path.as_uri() if self.path.is_absolute() else quote(self.path.as_posix(), errors="surrogateescape")

    def address(self) -> str:
        """A plain path, as DaVinci Resolve finds no `file:` URL. Only a URL can hold a name that is not plain text."""
        return self.uri() if _NOT_TEXT.search(str(self.path)) else str(self.path)


def leading(shots: Sequence[Shot]) -> Shot:
    """The shot that gives a new timeline its frame rate and size: the first that is not a photo."""
    return next((shot for shot in shots if not shot.is_still), replace(shots[0], rate=_STILL_RATE))


def one_line(text: str) -> str:
    return _NOT_TEXT.sub(" ", text)

"""The readers that a worker keeps open between jobs.

Opening a long video reads its whole index. And where keyframes are far apart, going back means decoding all that came
before once more, so clips that overlap take turns with two readers, each of which only goes forward.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

from cascade.video.reader import Reader
from cascade.video.scans import Scan

_MOST_FILES = 4
# Windows that overlap by 90% need ten readers.
_MOST_READERS = 12
_SECONDS = 30
_SECONDS_FAR_FROM_A_KEY = 600


@dataclass(eq=False)
class _Kept:
    reader: Reader
    file: object
    rough: bool
    reached: int = 0
    expires: float = 0


class OpenReaders:
    def __init__(self, progress: Callable[[], None]) -> None:
        self._progress = progress
        self._kept: list[_Kept] = []  # The latest used is last.

    @contextmanager
    def lend(self, part: Scan, threads: int, first: int, last: int, rough: bool = False) -> Iterator[Reader]:
        """Lends an open reader, or a new one, for the frames from the stamp `first` to `last`."""
        timeline = part.track.timeline
        own = [kept for kept in self._kept if (kept.file, kept.rough) == (_file(part), rough)]
        fit = [kept for kept in own if kept.reached <= first] or ([] if timeline.is_far_from_a_key(first) else own)
        if fit:
            self._kept.remove(kept := max(fit, key=lambda kept: kept.reached))
        else:
            kept = _Kept(Reader(part, threads, self._progress, rough), _file(part), rough)
        with ExitStack() as on_failure:
            on_failure.callback(kept.reader.close)
            yield kept.reader
            on_failure.pop_all()
        seconds = _SECONDS_FAR_FROM_A_KEY if timeline.is_far_from_a_key(last) and not rough else _SECONDS
        kept.reached, kept.expires = last, time.monotonic() + seconds
        self._kept.append(kept)

    def close(self, video: Scan) -> None:
        for kept in [kept for kept in self._kept if kept.file == _file(video)]:
            self._close(kept)

    def close_unused(self) -> None:
        """Closes expired and surplus readers, since an open file keeps its disk space after it is deleted."""
        for kept in list(self._kept):
            crowded = len(self._kept) > _MOST_READERS or len({each.file for each in self._kept}) > _MOST_FILES
            if crowded or time.monotonic() > kept.expires:
                self._close(kept)

    def _close(self, kept: _Kept) -> None:
        self._kept.remove(kept)
        kept.reader.close()


def _file(scan: Scan) -> object:
    return scan.track.identity, scan.track.max_pixels

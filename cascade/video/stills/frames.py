"""Decodes a picture or an animation from its start."""

from collections.abc import Callable, Iterator
from contextlib import suppress

import av
from PIL import Image

from cascade.errors import VideoError
from cascade.video.media import File
from cascade.video.scans import SECOND, Key, Scan
from cascade.video.stills.opening import is_animated, open_picture, reading
from cascade.video.stills.pixels import to_frame

_STILL = SECOND // 25  # FFmpeg gives a photo this duration.
# Browsers slow down the frames of an animation that say they last this many milliseconds or fewer.
_TOO_SHORT, _INSTEAD = 10, 100

_kept: dict[tuple[int, ...], av.VideoFrame] = {}


def keep(identity: tuple[int, ...], frame: av.VideoFrame) -> None:
    """Caches the photo that a scan has decoded, since sampling it is usually the worker's next job."""
    _kept.clear()
    _kept[identity] = frame


def walk(picture: Image.Image, progress: Callable[[], None]) -> Iterator[tuple[int, int]]:
    """Seeks the picture to each of its frames in turn, and yields the stamps at which the frame begins and ends."""
    if not is_animated(picture):
        yield 0, _STILL
        return
    stamp = 0
    for number in range(getattr(picture, "n_frames", 1)):
        with reading():
            picture.seek(number)
            picture.load()
        progress()
        lasts = picture.info.get("duration", 0)
        yield stamp, (stamp := stamp + round(1000 * (lasts if lasts > _TOO_SHORT else _INSTEAD)))


class PictureFrames:
    pixel_aspect = None

    def __init__(self, scan: Scan, progress: Callable[[], None]) -> None:
        self._file, self._progress = File(scan.path), progress
        if self._file.identity != scan.track.identity:
            self.close()
            raise VideoError("the file changed while it was being read")

    def has_passed(self, key: Key) -> bool:
        return True

    def frames_from(
        self, key: Key, may_skip: Callable[[int], bool], needed_by: int | None
    ) -> Iterator[tuple[int, av.VideoFrame]]:
        if frame := _kept.pop(self._file.identity, None):
            yield 0, frame
        elif picture := open_picture(self._file.stream):
            with suppress(VideoError):  # The scan has reported it.
                for stamp, _ in walk(picture, self._progress):
                    if not may_skip(stamp):
                        yield stamp, to_frame(picture, self._file.head, self._progress)

    def close(self) -> None:
        self._file.close()

"""What a decoding process does to find shots."""

from functools import lru_cache
from typing import cast

import av
import numpy as np
from av.video.reformatter import VideoReformatter
from numpy.typing import NDArray

from cascade.video.colour import matrix_of
from cascade.video.reader import Reader
from cascade.video.scans import SECOND, Scan, Timeline
from cascade.video.shots.detector import ShotDetector
from cascade.video.shots.tiny_frames import COLUMNS, ROWS, TinyFrames, steps

# A frame that is on screen for less than this is skipped, unless decoding another frame needs it.
_BRIEF = SECOND // 14
# A cell is the mean of this many points, squared. Scaling the whole frame would cost a third as much as decoding it.
_POINTS = 3
_PLANAR = {f"{kind}{layout}p" for kind in ("yuv", "yuvj") for layout in (420, 422, 444)}
_SCALER = VideoReformatter()


def detect_in_part(reader: Reader, part: Scan, detector: ShotDetector, is_last: bool) -> ShotDetector:
    timeline = part.track.timeline
    stamps = timeline.stamps
    lasting = stamps[np.diff(stamps, append=stamps[-1] + _BRIEF) >= _BRIEF]
    for stamp, frame in reader.all_frames(timeline, set(lasting.tolist())):
        detector.add(stamp, _tiny_frame(frame))
    if is_last:
        detector.finish(timeline.stamp(part.duration))
    return detector


def place_cut(reader: Reader, timeline: Timeline) -> int:
    """The stamp of the frame, of these few, that differs most from the one before it."""
    seen = {stamp: _tiny_frame(frame) for stamp, frame in reader.frames_at(timeline, timeline.stamps.tolist())}
    if len(seen) < 2:
        return int(timeline.stamps[-1])
    return list(seen)[1 + int(steps(np.stack(list(seen.values()))).argmax())]


def _tiny_frame(frame: av.VideoFrame) -> TinyFrames:
    if frame.format.name not in _PLANAR or frame.planes[0].line_size < 0:
        frame.colorspace = matrix_of(frame)
        frame = _SCALER.reformat(frame, COLUMNS * _POINTS, ROWS * _POINTS, "yuv444p", interpolation="POINT", threads=1)
    points = [
        np.frombuffer(cast(bytes, plane), np.uint8).take(_points(plane.width, plane.height, plane.line_size))
        for plane in frame.planes
    ]
    return np.asarray(np.add.reduce(points, axis=1, dtype=np.uint16) // _POINTS**2, np.uint8)


@lru_cache(maxsize=8)
def _points(width: int, height: int, line_size: int) -> NDArray[np.intp]:
    """Returns the byte offsets of the sample points in a plane, shaped (point, row, column)."""
    rows, columns = (
        ((np.arange(cells * _POINTS) + 0.5) * size / (cells * _POINTS)).astype(np.intp).reshape(cells, _POINTS).T
        for cells, size in ((ROWS, height), (COLUMNS, width))
    )
    return np.reshape(rows[:, None, :, None] * line_size + columns[None, :, None, :], (-1, ROWS, COLUMNS))

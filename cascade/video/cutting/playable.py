"""Writes an MP4 that any browser plays: of a whole video, with the times that searches report, or of one clip."""

from contextlib import ExitStack, closing
from datetime import timedelta
from fractions import Fraction
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import av
from av.container import OutputContainer
from av.video.frame import PictureType
from av.video.reformatter import ColorRange, Colorspace, VideoReformatter

from cascade.errors import VideoError
from cascade.video.cutting.deinterlacing import Shown, deinterlaced
from cascade.video.cutting.losses import losses
from cascade.video.cutting.projection import add_boxes, projection_boxes
from cascade.video.cutting.sound import Sound
from cascade.video.cutting.spans import Span
from cascade.video.headers import dates
from cascade.video.pictures import Painter
from cascade.video.reader import Reader
from cascade.video.scans import SECOND, Key, Scan

# Ticks per second. A frame lasts a whole number of ticks at every usual rate, 23.976 included.
_TICKS = 120_000
# A frame's length must fit 31 bits, also where it is held for half a day.
_LONG_TICKS = 24_000
_BT709, _LIMITED_RANGE, _FULL_RANGE = 1, 1, 2
# The keys are FFmpeg's colour space tags. FFmpeg reads an untagged picture (2) as BT.601.
_MATRICES = {_BT709: Colorspace.ITU709, **dict.fromkeys((2, 5, 6), Colorspace.ITU601)}


class _Look(NamedTuple):
    long_side: int
    crf: int
    for_editing: bool = False
    """The colours' tags, the projection and the alternative sound tracks are kept."""


def write_playable(reader: Reader, scan: Scan, destination: Path, threads: int) -> None:
    timeline = scan.track.timeline
    whole = Span(timeline.origin, timeline.stamp(scan.duration))
    _write(reader, scan, whole, None, _Look(1280, 23), destination, threads)


def write_cut(reader: Reader, part: Scan, span: Span, sound_from: Key, destination: Path, threads: int) -> list[str]:
    """Writes one clip at the original's size, in a quality good enough for editing, and returns warnings."""
    return _write(reader, part, span, sound_from, _Look(max(part.width, part.height), 17, True), destination, threads)


def _write(
    reader: Reader, scan: Scan, span: Span, sound_from: Key | None, look: _Look, destination: Path, threads: int
) -> list[str]:
    timeline, written = scan.track.timeline, list[int]()
    frames = (Shown(stamp, frame, reader.pixel_aspect) for stamp, frame in reader.all_frames(timeline))
    if (first := next(frames, None)) is None:
        raise VideoError("the video is incomplete or damaged: no frame of this part can be decoded")
    projection = projection_boxes(first.frame) if look.for_editing else b""
    with ExitStack() as files:
        options = {} if projection else {"movflags": "+faststart"}
        output = files.enter_context(av.open(f"file:{destination}", "w", "mp4", container_options=options))
        if scan.recorded:
            output.metadata.update(dates.as_tags(scan.recorded + timedelta(microseconds=span.start - timeline.origin)))
        video = _Video(output, scan, span, look, threads)
        sound = files.enter_context(closing(Sound(output, scan, span, sound_from, reader.progress, look.for_editing)))
        for stamp, frame, pixel_aspect in deinterlaced(chain([first], frames)):
            seconds = (stamp - span.start) / SECOND
            video.write(frame, pixel_aspect, seconds)  # First, as its colours go into the file's header.
            sound.write_until(seconds)
            written.append(stamp)
        video.finish()
        sound.finish()
    if projection:
        add_boxes(destination, projection)
    return losses(scan, written, projection, reader.progress) if look.for_editing else []


class _Video:
    def __init__(self, output: OutputContainer, scan: Scan, span: Span, look: _Look, threads: int) -> None:
        self._output, self._painter, self._reformatter = output, Painter(scan), VideoReformatter()
        self._ticks = _TICKS if span.seconds * _TICKS < 2**31 else _LONG_TICKS
        self._long_side, self._end = look.long_side, round(span.seconds * self._ticks)
        self._last, self._keeps_colours = -1, look.for_editing
        self._upright = not any(scan.track.orientation)
        rate = min(240, max(1, round(len(scan.track.timeline.stamps) / span.seconds)))  # Only a hint.
        # Without B-frames each packet lasts until the next one, which keeps a variable frame rate exact.
        options = {"preset": "veryfast", "crf": str(look.crf), "bf": "0", "g": "60"}
        self._stream = output.add_stream("libx264", rate, options)
        encoder = self._stream.codec_context
        encoder.width, encoder.height = (side + side % 2 for side in self._painter.size(self._long_side))
        encoder.pix_fmt, encoder.thread_count = "yuv420p", threads
        encoder.time_base = self._stream.time_base = Fraction(1, self._ticks)
        encoder.colorspace = encoder.color_primaries = encoder.color_trc = _BT709
        encoder.color_range = _LIMITED_RANGE

    def write(self, frame: av.VideoFrame, pixel_aspect: Fraction | None, seconds: float) -> None:
        draft = self._painter.draft(frame, pixel_aspect, self._long_side)
        frame, encoder = draft.frame, self._stream.codec_context
        usual = frame.format.name == "yuv420p" and frame.color_range != _FULL_RANGE
        if self._last < 0 and self._keeps_colours and not frame.format.is_rgb and frame.colorspace in _MATRICES:
            # Players guess the colours of an untagged file, and should guess the same for its clip.
            encoder.colorspace, encoder.color_trc = frame.colorspace, frame.color_trc
            encoder.color_primaries = frame.color_primaries
        fits = (frame.width, frame.height, frame.colorspace) == (encoder.width, encoder.height, encoder.colorspace)
        if not (usual and fits and self._upright):  # Otherwise a trip through RGB would only cost time and detail.
            frame = self._reformatter.reformat(
                av.VideoFrame.from_ndarray(self._painter.picture(draft, self._long_side)),
                encoder.width,
                encoder.height,
                "yuv420p",
                dst_colorspace=_MATRICES[encoder.colorspace],
                dst_color_range=ColorRange.MPEG,
                threads=1,
            )
        frame.pict_type = PictureType.NONE
        # The first picture is there from the start, also where it stands in for one that cannot be decoded.
        frame.pts = self._last = 0 if self._last < 0 else max(round(seconds * self._ticks), self._last + 1)
        frame.time_base = Fraction(1, self._ticks)
        self._encode(frame)

    def finish(self) -> None:
        self._encode(None)

    def _encode(self, frame: av.VideoFrame | None) -> None:
        for packet in self._stream.encode(frame):
            if frame is None and packet.pts == self._last:
                packet.duration = max(1, self._end - self._last)
            self._output.mux(packet)

"""Writes a copy that any browser plays, with the times that searches report."""

from collections.abc import Iterator
from contextlib import closing, suppress
from fractions import Fraction
from pathlib import Path

import av
from av.container import OutputContainer
from av.video.reformatter import ColorRange, Colorspace, VideoReformatter

from cascade.video.clock import Clock
from cascade.video.media import Media
from cascade.video.pictures import Painter
from cascade.video.reader import Reader
from cascade.video.scans import SECOND, Scan, Track

_LONG_SIDE = 1280
_TICKS = 90_000
_SAMPLE_RATE = 48_000
_BT709, _LIMITED_RANGE = 1, 1


def write_playable(reader: Reader, scan: Scan, destination: Path, threads: int) -> None:
    with (
        av.open(f"file:{destination}", "w", "mp4", container_options={"movflags": "+faststart"}) as output,
        closing(Media(scan.path, reader.progress)) as media,
    ):
        video = _Video(output, scan, threads)
        sound = _Sound(output, media, scan)
        for stamp, frame in reader.all_frames(scan.track.timeline):
            seconds = (stamp - scan.track.timeline.origin) / SECOND
            sound.write_until(seconds)
            video.write(frame, reader.pixel_aspect, seconds)
        video.finish()
        sound.finish()


class _Video:
    def __init__(self, output: OutputContainer, scan: Scan, threads: int) -> None:
        self._output, self._painter, self._reformatter = output, Painter(scan), VideoReformatter()
        self._end = round(scan.duration * _TICKS)
        self._last = -1
        rate = min(240, max(1, round(len(scan.track.timeline.stamps) / scan.duration)))  # Only a hint.
        # Without B-frames each packet lasts until the next one, which keeps a variable frame rate exact.
        options = {"preset": "veryfast", "crf": "23", "bf": "0", "g": "60"}
        self._stream = output.add_stream("libx264", rate, options)
        encoder = self._stream.codec_context
        encoder.width, encoder.height = (side + side % 2 for side in self._painter.size(_LONG_SIDE))
        encoder.pix_fmt, encoder.thread_count = "yuv420p", threads
        encoder.time_base = self._stream.time_base = Fraction(1, _TICKS)
        encoder.colorspace = encoder.color_primaries = encoder.color_trc = _BT709
        encoder.color_range = _LIMITED_RANGE

    def write(self, frame: av.VideoFrame, pixel_aspect: Fraction | None, seconds: float) -> None:
        picture = self._painter.picture(self._painter.draft(frame, pixel_aspect, _LONG_SIDE), _LONG_SIDE)
        frame = self._reformatter.reformat(
            av.VideoFrame.from_ndarray(picture),
            self._stream.width,
            self._stream.height,
            "yuv420p",
            dst_colorspace=Colorspace.ITU709,
            dst_color_range=ColorRange.MPEG,
            threads=1,
        )
        frame.pts = self._last = max(round(seconds * _TICKS), self._last + 1)
        frame.time_base = Fraction(1, _TICKS)
        self._encode(frame)

    def finish(self) -> None:
        self._encode(None)

    def _encode(self, frame: av.VideoFrame | None) -> None:
        for packet in self._stream.encode(frame):
            if frame is None and packet.pts == self._last:
                packet.duration = max(1, self._end - self._last)
            self._output.mux(packet)


class _Sound:
    """The main sound track, if there is one, as stereo AAC."""

    def __init__(self, output: OutputContainer, media: Media, scan: Scan) -> None:
        self._output, self._duration = output, scan.duration
        self._written = 0  # In samples.
        self._pieces: Iterator[tuple[float | None, av.AudioFrame]] = iter(())
        self._stream: av.AudioStream | None = None
        source = media.container.streams.best("audio")
        if isinstance(source, av.AudioStream) and source.codec_context:
            self._stream = output.add_stream("aac", _SAMPLE_RATE, layout="stereo")
            self._pieces = _pieces(media, source, scan.track)
        self._next = next(self._pieces, None)

    def write_until(self, seconds: float) -> None:
        while self._next and self._written < seconds * _SAMPLE_RATE:
            at, frame = self._next
            early = 0 if at is None else round(at * _SAMPLE_RATE) - self._written
            if early > 2 * frame.samples:
                self._write(_silence(min(early, _SAMPLE_RATE)))
                continue
            if early > -frame.samples:  # Otherwise its time has passed.
                self._write(frame)
            self._next = next(self._pieces, None)

    def finish(self) -> None:
        self.write_until(self._duration)
        if self._stream:
            self._output.mux(self._stream.encode(None))

    def _write(self, frame: av.AudioFrame) -> None:
        assert self._stream
        frame.pts, frame.time_base = self._written, Fraction(1, _SAMPLE_RATE)
        self._written += frame.samples
        self._output.mux(self._stream.encode(frame))


def _pieces(media: Media, stream: av.AudioStream, track: Track) -> Iterator[tuple[float | None, av.AudioFrame]]:
    """Resampled sound, with its time in the video where that is known."""
    video = media.main_video()
    clock = Clock(media, video, track.timeline.by_decode_time)
    resamplers: dict[object, av.AudioResampler] = {}  # Broadcasts switch between stereo and surround.
    for packet in media.packets(video, stream):
        if packet.stream is video:
            clock.stamp(packet)
            continue
        stamp = clock.stamp_sound(packet)
        at = None if stamp is None else (stamp - track.timeline.origin) / SECOND
        with suppress(av.FFmpegError):
            for frame in stream.codec_context.decode(packet):
                kind = frame.format.name, frame.layout.name, frame.sample_rate
                if kind not in resamplers:
                    resamplers[kind] = av.AudioResampler("fltp", "stereo", _SAMPLE_RATE)
                frame.pts = None
                for piece in resamplers[kind].resample(frame):
                    yield at, piece
                    at = None if at is None else at + piece.samples / _SAMPLE_RATE


def _silence(samples: int) -> av.AudioFrame:
    frame = av.AudioFrame("fltp", "stereo", samples)
    frame.sample_rate = _SAMPLE_RATE
    for plane in frame.planes:
        plane.update(bytes(plane.buffer_size))
    return frame

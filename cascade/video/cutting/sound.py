"""Carries a video's main sound track into a new MP4, as stereo AAC, in step with the picture."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from fractions import Fraction
from typing import cast

import av
import numpy as np
from av.container import OutputContainer
from numpy.typing import NDArray

from cascade.video.clock import Clock
from cascade.video.cutting.spans import Span
from cascade.video.media import Media, Packet
from cascade.video.scans import SECOND, Key, Scan
from cascade.video.streams.seeking import seek

Samples = NDArray[np.float32]

_RATE = 48_000
# Timestamps jitter, and following each would click. Only a drift of more samples than this is corrected.
_SLIP = _RATE // 50
_RUN_UP = 2 * _RATE


def main_sound(media: Media) -> av.AudioStream | None:
    # FFmpeg's `best` misses an audio stream that begins after the part of the file that it probed.
    stream = media.container.streams.best("audio") or next(iter(media.container.streams.audio), None)
    return stream if isinstance(stream, av.AudioStream) and stream.codec_context else None


class Sound:
    """Copies the audio, if the video has any. Reading begins at the key `begin`, or else at the file's start."""

    def __init__(
        self, output: OutputContainer, scan: Scan, span: Span, begin: Key | None, progress: Callable[[], None]
    ) -> None:
        self._output, self._scan, self._span, self._progress = output, scan, span, progress
        self._written, self._length = 0, round(span.seconds * _RATE)
        self._media = None if scan.track.by_pillow else self._open()
        self._stream: av.AudioStream | None = None
        self._pieces: Iterator[tuple[int | None, Samples]] = iter(())
        if self._media and main_sound(self._media):
            self._stream = output.add_stream("aac", _RATE, {"aac_coder": "fast"}, layout="stereo")
            self._stream.bit_rate = 192_000
            self._pieces = self._read(begin)
        self._in_step = False

    def write_until(self, seconds: float) -> None:
        while self._written < min(seconds * _RATE, self._length) and (piece := next(self._pieces, None)):
            at, samples = piece
            if at is None and not self._in_step and self._span.start > self._scan.track.timeline.origin:
                continue
            early = 0 if at is None else at - self._written
            if self._in_step and abs(early) <= _SLIP:
                early = 0
            for left in range(min(early, self._length - self._written), 0, -_RATE):
                self._write(np.zeros((2, min(left, _RATE)), np.float32))
            samples = samples[:, max(0, -early) :]
            self._in_step = bool(samples.size)
            self._write(samples)

    def finish(self) -> None:
        self.write_until(self._span.seconds + 1)
        if self._stream:
            self._output.mux(self._stream.encode(None))

    def close(self) -> None:
        if self._media:
            self._media.close()

    def _open(self) -> Media:
        return Media(self._scan.path, self._progress, self._scan.track.max_pixels)

    def _write(self, samples: Samples) -> None:
        samples = samples[:, : self._length - self._written]
        if self._stream and samples.size:
            self._progress()
            frame = av.AudioFrame.from_ndarray(np.ascontiguousarray(samples), "fltp", "stereo")
            frame.sample_rate, frame.pts, frame.time_base = _RATE, self._written, Fraction(1, _RATE)
            self._written += frame.samples
            self._output.mux(self._stream.encode(frame))

    def _read(self, begin: Key | None) -> Iterator[tuple[int | None, Samples]]:
        """Resampled sound, with its place in the new file where that is known."""
        resamplers: dict[object, av.AudioResampler] = {}  # Broadcasts switch between stereo and surround.
        at = None
        for stamp, packet in self._stamped(begin):
            if stamp is not None:
                at = round((stamp - self._span.start) * _RATE / SECOND)
                if at < -_RUN_UP:
                    continue
            elif packet.pts is not None:  # The packet is from the other side of a break.
                at = None
            with suppress(av.FFmpegError):
                for frame in cast("av.Packet[av.AudioStream]", packet).decode():
                    kind = frame.format.name, frame.layout.name, frame.sample_rate
                    if kind not in resamplers:
                        resamplers[kind] = av.AudioResampler("fltp", "stereo", _RATE)
                    frame.pts = None
                    for piece in resamplers[kind].resample(frame):
                        yield at, piece.to_ndarray().astype(np.float32, copy=False)
                        at = None if at is None else at + piece.samples

    def _stamped(self, begin: Key | None) -> Iterator[tuple[int | None, Packet]]:
        """Yields audio packets with their stamps. Video packets are read too, as they reveal the breaks."""
        assert self._media
        timeline = self._scan.track.timeline
        video, sound = self._media.main_video(), main_sound(self._media)
        assert sound
        clock = Clock(self._media, video, timeline.by_decode_time)
        packets: Iterator[Packet] | None
        if begin and begin.stamp > timeline.origin and timeline.seekable:
            packets = seek(self._media, clock, begin, timeline.restarts, video, sound)
        else:
            packets = self._media.packets(video, sound)
        if packets is None:  # Reading from the start always works.
            self._media.close()
            self._media = self._open()
            yield from self._stamped(None)
        for packet in packets or ():
            if packet.stream is video:
                clock.stamp(packet)
            else:
                yield clock.stamp_sound(packet), packet

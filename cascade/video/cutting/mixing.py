"""Decodes sound tracks and mixes them to stereo, in step with the picture."""

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, suppress
from functools import lru_cache, partial
from typing import cast

import av
import numpy as np
from numpy.typing import NDArray

from cascade.video.clock import Clock
from cascade.video.cutting.spans import Span
from cascade.video.headers.sound_tracks import is_for_loudspeakers
from cascade.video.media import Media, Packet
from cascade.video.scans import SECOND, Key, Scan
from cascade.video.streams.seeking import seek

Samples = NDArray[np.float32]
"""Sound, shaped (channel, sample)."""
Gains = tuple[float, float]
"""How much of a channel goes to the left, and to the right."""

RATE = 48_000
# Timestamps jitter, and following each would click. Only a drift of more samples than this is corrected.
_SLIP = RATE // 50
_RUN_UP = 2 * RATE
_HALF_POWER = 0.5**0.5
_ON_THE_LEFT, _ON_THE_RIGHT, _IN_THE_MIDDLE = (1.0, 0.0), (0.0, 1.0), (1.0, 1.0)
# These are FFmpeg's names for loudspeakers.
_LEFT = {"FL", "FLC", "BL", "SL", "DL", "WL", "SDL", "SSL", "TFL", "TBL", "TSL", "TTL", "BFL", "BIL"}
_RIGHT = {"FR", "FRC", "BR", "SR", "DR", "WR", "SDR", "SSR", "TFR", "TBR", "TSR", "TTR", "BFR", "BIR"}


class Mix:
    """The sum of some sound tracks over a span. Reading begins at the key `begin`, or else at the file's start.

    Microphones keep their level, so the sum of several may exceed full scale.
    """

    def __init__(
        self, scan: Scan, tracks: Sequence[av.AudioStream], span: Span, begin: Key | None, progress: Callable[[], None]
    ) -> None:
        # Cameras store left and right as the first two of their tracks.
        pair = [_ON_THE_LEFT, _ON_THE_RIGHT] if [track.channels for track in tracks[:2]] == [1, 1] else []
        places = pair + [_IN_THE_MIDDLE] * (len(tracks) - len(pair))
        self._tracks = [
            _Track(scan, track.index, place, span, begin, progress) for track, place in zip(tracks, places, strict=True)
        ]
        self._remaining = round(span.seconds * RATE)

    def take(self, count: int) -> Samples:
        """Returns the next samples, in stereo at `RATE`. They are fewer only where the sound or the span ends."""
        parts = [track.take(min(count, self._remaining)) for track in self._tracks]
        mixed = np.zeros((2, max(part.shape[1] for part in parts)), np.float32)
        for number, part in enumerate(parts):
            # Screen recorders write the same sound to all their tracks, unless they are told otherwise.
            if not any(np.array_equal(part, earlier) for earlier in parts[:number]):
                mixed[:, : part.shape[1]] += part
        self._remaining -= mixed.shape[1]
        return mixed

    def close(self) -> None:
        for track in self._tracks:
            track.close()


class _Track:
    """One track in stereo. It reads the file by itself, as a file may store its tracks far apart."""

    def __init__(
        self, scan: Scan, index: int, place: Gains, span: Span, begin: Key | None, progress: Callable[[], None]
    ) -> None:
        self._open = partial(Media, scan.path, progress, scan.track.max_pixels)
        self._timeline, self._index, self._place, self._span = scan.track.timeline, index, place, span
        self._packets = self._stamped(begin)
        self._pieces = self._in_step()
        self._ahead: Samples = np.zeros((2, 0), np.float32)

    def take(self, count: int) -> Samples:
        pieces, length = [self._ahead], self._ahead.shape[1]
        while length < count and (piece := next(self._pieces, None)) is not None:
            pieces.append(piece)
            length += piece.shape[1]
        taken, self._ahead = np.split(np.concatenate(pieces, axis=1), [count], axis=1)
        return taken

    def close(self) -> None:
        self._packets.close()

    def _in_step(self) -> Iterator[Samples]:
        """Yields the sound from the span's start on, with silence in its gaps and without its overlaps."""
        position, in_step = 0, False
        for at, samples in self._decoded():
            if at is None and not in_step and self._span.start > self._timeline.origin:
                continue
            gap = 0 if at is None else at - position
            if in_step and abs(gap) <= _SLIP:
                gap = 0
            for left in range(gap, 0, -RATE):
                yield np.zeros((2, min(left, RATE)), np.float32)
            samples = samples[:, max(0, -gap) :]
            position, in_step = position + max(0, gap) + samples.shape[1], bool(samples.size)
            yield samples

    def _decoded(self) -> Iterator[tuple[int | None, Samples]]:
        """Yields resampled sound, with its place in the span where that is known."""
        resamplers: dict[int, av.AudioResampler] = {}
        at = None
        for stamp, packet in self._packets:
            if stamp is not None:
                at = round((stamp - self._span.start) * RATE / SECOND)
                if at < -_RUN_UP:
                    continue
            elif packet.pts is not None:  # The packet is from the other side of a break.
                at = None
            with suppress(av.FFmpegError):
                for frame in cast("av.Packet[av.AudioStream]", packet).decode():
                    if frame.sample_rate not in resamplers:
                        resamplers[frame.sample_rate] = av.AudioResampler(rate=RATE, threads=1)
                    for piece in resamplers[frame.sample_rate].resample(_in_stereo(frame, self._place)):
                        yield at, piece.to_ndarray().astype(np.float32, copy=False)
                        at = None if at is None else at + piece.samples

    def _stamped(self, begin: Key | None) -> Generator[tuple[int | None, Packet], None, None]:
        """Yields audio packets with their stamps. Video packets are read too, as they reveal the breaks."""
        timeline = self._timeline
        with closing(self._open()) as media:
            video, sound = media.main_video(), cast(av.AudioStream, media.container.streams[self._index])
            clock = Clock(media, video, timeline.by_decode_time)
            packets: Iterator[Packet] | None
            if begin and begin.stamp > timeline.origin and timeline.seekable:
                packets = seek(media, clock, begin, timeline.restarts, video, sound)
            else:
                packets = media.packets(video, sound)
            for packet in packets or ():
                if packet.stream is video:
                    clock.stamp(packet)
                else:
                    yield clock.stamp_sound(packet), packet
        if packets is None:  # Reading from the start always works.
            yield from self._stamped(None)


def _in_stereo(frame: av.AudioFrame, place: Gains) -> av.AudioFrame:
    """Mixes one frame down. Each has its own layout, since broadcasts switch between stereo and surround."""
    names = tuple(channel.name for channel in frame.layout.channels)
    samples = frame.to_ndarray() if frame.format.is_planar else frame.to_ndarray().reshape(-1, len(names)).T
    levels = samples.astype(np.float32)
    if samples.dtype.kind != "f":
        levels = levels / 2 ** (frame.format.bits - 1) - (samples.dtype.kind == "u")
    stereo = av.AudioFrame.from_ndarray(np.ascontiguousarray(_downmix(names, place) @ levels), "fltp", "stereo")
    stereo.sample_rate = frame.sample_rate
    return stereo


@lru_cache
def _downmix(names: tuple[str, ...], place: Gains) -> NDArray[np.float32]:
    """Returns the matrix that takes channels with these names to stereo. A single channel goes to `place`.

    FFmpeg's own would guess that a recorder's six or eight channels are surround, and drop the fourth as the bass.
    """
    if len(names) == 1:
        return np.array([place], np.float32).T
    if len(names) == 2 or not is_for_loudspeakers(names):
        return np.array([_ON_THE_LEFT, _ON_THE_RIGHT] + [_IN_THE_MIDDLE] * (len(names) - 2), np.float32).T
    matrix = np.array([_gains(name) for name in names], np.float32).T
    return np.asarray(matrix / matrix.sum(axis=1).max())  # Then no surround sound exceeds full scale.


def _gains(name: str) -> Gains:
    """Returns a loudspeaker's gains, as ITU-R BS.775 has them. Of ambisonics, the first channel has all directions."""
    if name.startswith("LFE") or (name.startswith("AMBI") and name != "AMBI0"):
        return 0, 0
    level = 1 if name in ("FL", "FR") else _HALF_POWER
    return level * (name not in _RIGHT), level * (name not in _LEFT)

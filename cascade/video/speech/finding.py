"""A worker's job: reads a video once, a minute of each sound track at a time, and writes out the speech."""

from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path
from typing import BinaryIO, cast

import av
import numpy as np

from cascade.video.clock import Clock
from cascade.video.headers.sound_tracks import sound_groups
from cascade.video.media import Media, Packet
from cascade.video.scans import SECOND, Scan
from cascade.video.speech.copies import without_copies
from cascade.video.speech.utterances import RATE, Utterance
from cascade.video.speech.voices import Samples, find_voices

_PIECE = 60 * RATE
# An utterance that ends this near the end of a piece may go on, so it is left for the next piece.
_EDGE = RATE
# Timestamps jitter. Only a drift of more samples than this is corrected.
_SLIP = RATE // 10
_PEAK = 30_000


def find_speech(scan: Scan, file: Path, progress: Callable[[], None]) -> list[Utterance]:
    """Returns the utterances of all tracks in order of time. Their samples are written to `file`."""
    if scan.track.by_pillow:
        return []
    timeline = scan.track.timeline
    with closing(Media(scan.path, progress, scan.track.max_pixels)) as media, file.open("wb") as output:
        streams = [stream for group in sound_groups(media) for stream in group]
        if not streams:
            return []
        tracks = {stream.index: _Track(stream.index, round(scan.duration * RATE), output) for stream in streams}
        video = media.main_video()
        clock = Clock(media, video, timeline.by_decode_time)
        # The video's packets are read too, as they reveal the breaks in the recording.
        for packet in media.packets(video, *streams):
            if packet.stream is video:
                clock.stamp(packet)
            else:
                stamp = clock.stamp_sound(packet)
                tracks[packet.stream.index].take(
                    packet, None if stamp is None else (stamp - timeline.origin) * RATE // SECOND
                )
        for track in tracks.values():
            track.finish()
    return without_copies(sorted(it for track in tracks.values() for it in track.utterances), file, progress)


class _Track:
    def __init__(self, number: int, video_length: int, output: BinaryIO) -> None:
        self.utterances: list[Utterance] = []
        self._number, self._video_length, self._output = number, video_length, output
        self._kind: object = None
        self._resampler = av.AudioResampler()
        self._parts: list[Samples] = []
        self._start = self._end = 0
        """Where the samples in `_parts` lie in the video."""

    def take(self, packet: Packet, place: int | None) -> None:
        """A packet with no `place` follows on from the one before."""
        if place is not None and abs(place - self._end) > (_SLIP if self._parts else 0):
            self._move_to(place)
        with suppress(av.FFmpegError):
            for frame in cast("av.Packet[av.AudioStream]", packet).decode():
                # Broadcasts switch between stereo and surround.
                if (kind := (frame.format.name, frame.layout.name, frame.sample_rate)) != self._kind:
                    self.finish()
                    self._kind, self._resampler = kind, av.AudioResampler("flt", rate=RATE)
                frame.pts = None
                for part in self._resampler.resample(frame):
                    self._append(part.to_ndarray().reshape(part.samples, -1).astype(np.float32, copy=False))
        if self._end - self._start >= _PIECE:
            self._search(is_last=False)

    def finish(self) -> None:
        if self._parts:
            self._search(is_last=True)

    def _move_to(self, place: int) -> None:
        step = place - self._end
        if not self._parts or abs(step) > _EDGE:
            self.finish()
            self._start = self._end = place
        elif step > 0:
            self._append(np.zeros((step, self._parts[-1].shape[1]), np.float32))
        else:
            self._start, self._end = self._start + step, place

    def _append(self, samples: Samples) -> None:
        self._parts.append(samples)
        self._end += len(samples)

    def _search(self, *, is_last: bool) -> None:
        channels = np.nan_to_num(np.concatenate(self._parts), copy=False, posinf=0, neginf=0)
        samples, spans = find_voices(channels)
        done = len(channels) if is_last else len(channels) - _EDGE
        for start, end in spans:
            if end > done:
                done = min(start, done)
                break
            self._write(self._start + start, samples[start:end])
        self._parts = [] if is_last else [channels[done:].copy()]
        self._start += done

    def _write(self, start: int, samples: Samples) -> None:
        # No clip holds the sound from before the first frame or after the last.
        samples = samples[max(-start, 0) : max(self._video_length - start, 0)]
        if len(samples) > _SLIP and (peak := float(np.abs(samples).max())):
            self.utterances.append(Utterance(max(start, 0), len(samples), self._number, self._output.tell() // 2))
            self._output.write((samples * (_PEAK / peak)).astype(np.int16).tobytes())

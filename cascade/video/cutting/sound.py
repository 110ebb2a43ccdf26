"""Carries a video's sound into a new MP4, as stereo AAC."""

from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from fractions import Fraction
from typing import cast

import av
from av.container import OutputContainer
from av.stream import Disposition

from cascade.video.cutting.mixing import RATE, Mix
from cascade.video.cutting.spans import Span
from cascade.video.headers.sound_tracks import sound_groups
from cascade.video.media import Media
from cascade.video.scans import Key, Scan

# The limit leaves room for the encoder's overshoot. The other options keep the level and the timing as they are.
_LIMITER = "limit=0.85:level=0:latency=1"


class Sound:
    """Copies the main sound, if there is any, and with `alternatives` each other version as a further track.

    Reading begins at the key `begin`, or else at the file's start.
    """

    def __init__(
        self,
        output: OutputContainer,
        scan: Scan,
        span: Span,
        begin: Key | None,
        progress: Callable[[], None],
        alternatives: bool,
    ) -> None:
        self._span, self._progress = span, progress
        self._tracks: list[_NewTrack] = []
        if not scan.track.by_pillow:
            with closing(Media(scan.path, progress, scan.track.max_pixels)) as media:
                for group in sound_groups(media)[: None if alternatives else 1]:
                    mix = Mix(scan, group, span, begin, progress)
                    self._tracks.append(_NewTrack(output, group, mix, is_main=not self._tracks))

    def write_until(self, seconds: float) -> None:
        for track in self._tracks:
            while track.write_towards(round(seconds * RATE)):
                self._progress()

    def finish(self) -> None:
        self.write_until(self._span.seconds)
        for track in self._tracks:
            track.finish()

    def close(self) -> None:
        for track in self._tracks:
            track.mix.close()


class _NewTrack:
    def __init__(self, output: OutputContainer, sources: Sequence[av.AudioStream], mix: Mix, is_main: bool) -> None:
        self._output, self.mix = output, mix
        self._stream = output.add_stream("aac", RATE, {"aac_coder": "fast"}, layout="stereo")
        self._stream.bit_rate = 192_000
        self._stream.disposition = Disposition.default if is_main else sources[0].disposition & ~Disposition.default
        self._stream.metadata["language"] = sources[0].language or "und"
        self._limiter = _limiter() if len(sources) > 1 or sources[0].channels > 2 else None
        self._taken = self._written = 0

    def write_towards(self, goal: int) -> bool:
        """Writes up to a second of the samples before `goal`. Returns whether there were any."""
        if goal <= self._taken or not (samples := self.mix.take(min(goal - self._taken, RATE))).size:
            return False
        frame = av.AudioFrame.from_ndarray(samples, "fltp", "stereo")
        frame.sample_rate, frame.pts, frame.time_base = RATE, self._taken, Fraction(1, RATE)
        self._taken += frame.samples
        self._write(frame)
        return True

    def finish(self) -> None:
        if self._limiter and self._taken:
            self._write(None)
        self._output.mux(self._stream.encode(None))

    def _write(self, frame: av.AudioFrame | None) -> None:
        if self._limiter is None:
            self._output.mux(self._stream.encode(frame))
            return
        self._limiter.push(frame)
        with suppress(av.BlockingIOError, av.EOFError):
            while True:
                limited = cast(av.AudioFrame, self._limiter.pull())
                limited.pts, limited.time_base = self._written, Fraction(1, RATE)
                self._written += limited.samples
                self._output.mux(self._stream.encode(limited))


def _limiter() -> av.filter.Graph:
    """Returns a filter that turns the sound down only while it would clip."""
    graph = av.filter.Graph()
    graph.threads = 1
    source = graph.add_abuffer(sample_rate=RATE, format="fltp", layout="stereo", time_base=Fraction(1, RATE))
    graph.link_nodes(source, graph.add("alimiter", _LIMITER), graph.add("abuffersink")).configure()
    return graph

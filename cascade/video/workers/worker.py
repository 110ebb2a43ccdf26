"""A decoding process: runs one job at a time for the pool that started it."""

import fcntl
import gc
import os
import pickle
import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from select import select
from socket import socket
from typing import Any

import av

from cascade.errors import CovrageError, StorageError, VideoError
from cascade.footage import Probing, View
from cascade.video.cutting.playable import write_cut, write_playable
from cascade.video.cutting.ranges import RemoteFile
from cascade.video.cutting.spans import Pace, Span, Timing
from cascade.video.cutting.timing import read_timing
from cascade.video.reader import Reader
from cascade.video.sampling import sample
from cascade.video.scanning import scan
from cascade.video.scans import Key, LimitNames, Sample, Scan
from cascade.video.shots.detector import ShotDetector
from cascade.video.shots.jobs import detect_in_part, place_cut
from cascade.video.speech.finding import find_speech
from cascade.video.speech.utterances import Utterance
from cascade.video.subtitles.captions import TextTracks
from cascade.video.subtitles.tracks import read_text_tracks
from cascade.video.workers.open_readers import OpenReaders
from cascade.video.workers.pool import LENGTH

_PROGRESS_SECONDS = 0.1
_TIDY_SECONDS = 10
_KEEP_OPEN_ABOVE = 60


class _Channel:
    def __init__(self, descriptor: int) -> None:
        self.socket = socket(fileno=descriptor)
        self.socket.setblocking(True)
        self._incoming = self.socket.makefile("rb")
        self._reported = 0.0

    def receive(self) -> Any:
        header = self._incoming.read(LENGTH.size)
        if not header:
            sys.exit()
        return pickle.loads(self._incoming.read(*LENGTH.unpack(header)))

    def send(self, kind: str, value: object = None) -> None:
        data = pickle.dumps((kind, value), pickle.HIGHEST_PROTOCOL)
        self.socket.sendall(LENGTH.pack(len(data)))
        self.socket.sendall(data)

    def ask(self, question: object) -> Any:
        self.send("question", question)
        return self.receive()

    def progress(self) -> None:
        if time.monotonic() - self._reported > _PROGRESS_SECONDS:
            self._reported = time.monotonic()
            self.send("progress")


class _Jobs:
    def __init__(self, channel: _Channel) -> None:
        self._channel = channel
        self.readers = OpenReaders(channel.progress)

    def scan(
        self, path: Path, max_bytes: int | None, max_seconds: float | None, max_pixels: int | None, names: LimitNames
    ) -> Scan:
        return scan(path, max_bytes, max_seconds, max_pixels, self._channel.progress, names)

    def detect_shots(self, part: Scan, detector: ShotDetector, is_last: bool, threads: int) -> ShotDetector:
        with self._rough_reader(part, threads) as reader:
            detector = detect_in_part(reader, part, detector, is_last)
        if is_last:
            self.readers.close(part)
        return detector

    def place_cut(self, part: Scan, threads: int) -> int:
        with self._rough_reader(part, threads) as reader:
            return place_cut(reader, part.track.timeline)

    def _rough_reader(self, part: Scan, threads: int) -> AbstractContextManager[Reader]:
        stamps = part.track.timeline.stamps
        return self.readers.lend(part, threads, stamps[0], stamps[-1], rough=True)

    def sample(
        self, clip: Scan, start: float, end: float, views: tuple[View, ...], probing: Probing, threads: int
    ) -> Sample:
        readers, channel = partial(self.readers.lend, clip, threads), self._channel
        try:
            return sample(readers, clip, start, end, views, probing, channel.ask, channel.progress)
        finally:
            if clip.duration <= _KEEP_OPEN_ABOVE or end >= clip.duration:
                self.readers.close(clip)

    def playable(self, video: Scan, destination: Path, threads: int) -> None:
        with closing(Reader(video, threads, self._channel.progress)) as reader, _writing("a playable copy"):
            write_playable(reader, video, destination, threads)

    def cut(self, part: Scan, span: Span, sound_from: Key, destination: Path, threads: int) -> list[str]:
        with closing(Reader(part, threads, self._channel.progress)) as reader, _writing("the clip"):
            return write_cut(reader, part, span, sound_from, destination, threads)

    def text_tracks(self, video: Scan) -> TextTracks:
        return read_text_tracks(video, self._channel.progress)

    def speech(self, video: Scan, samples: Path) -> list[Utterance]:
        with _writing("the sound to transcribe"):
            return find_speech(video, samples, self._channel.progress)

    def timing(self, video: Scan, pace: Pace | None) -> Timing:
        return read_timing(video, pace, self._channel.progress)


@contextmanager
def _writing(what: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StorageError(f"cannot write {what}: {error.strerror}") from None


def _outcome(job: Callable[..., object], arguments: tuple[object, ...]) -> tuple[str, object]:
    try:
        return "result", job(*arguments)
    except CovrageError as error:
        return "error", error
    except av.FFmpegError as error:
        return "error", VideoError(f"the video is incomplete or damaged: {error.strerror}")
    except Exception as error:  # PyAV reports some odd files with plain Python errors.
        return "error", VideoError(f"the video cannot be decoded: {type(error).__name__}: {error}")


def _die_with_parent() -> None:
    """Linux sends a fatal SIGIO when standard input closes, even while native code hangs.

    Elsewhere the next message to the parent ends the process, by SIGPIPE.
    """
    for fatal in (signal.SIGIO, signal.SIGPIPE):
        signal.signal(fatal, signal.SIG_DFL)
    with suppress(OSError):
        fcntl.fcntl(0, fcntl.F_SETOWN, os.getpid())
        fcntl.fcntl(0, fcntl.F_SETFL, os.O_ASYNC)


def main() -> None:
    _die_with_parent()
    # select() cannot watch the high numbers that a busy parent hands down.
    channel = _Channel(os.dup(int(sys.argv[1])))
    jobs, RemoteFile.ask = _Jobs(channel), channel.ask
    channel.receive()
    channel.send("ready")
    gc.freeze()  # A collection then visits only what jobs have made.
    while True:
        if select([channel.socket], [], [], _TIDY_SECONDS)[0]:
            name, arguments = channel.receive()
            channel.send(*_outcome(getattr(jobs, name), arguments))
        jobs.readers.close_unused()
        # PyAV's filter graphs refer to themselves, and Python's own schedule does not count FFmpeg's memory in them.
        gc.collect()


if __name__ == "__main__":
    main()

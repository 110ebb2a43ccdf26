"""The async interface to the decoding processes."""

import asyncio
import uuid
from collections.abc import Awaitable, Iterable
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any
from weakref import WeakValueDictionary

from cascade.common import timing
from cascade.common.vectors import unit
from cascade.errors import InputError, ModelError
from cascade.footage import Images, Probing, View
from cascade.roles import Prober, Vector
from cascade.video.cutting.ranges import answering
from cascade.video.cutting.spans import Timing, pace_of, part_for_cut, span_of
from cascade.video.scans import GALLERY_LIMITS, SECOND, LimitNames, Sample, Scan
from cascade.video.shots.clips import SHORTEST_SHOT, Span, join_empty, split
from cascade.video.shots.finding import find_clips
from cascade.video.speech.utterances import Utterance
from cascade.video.subtitles.captions import TextTracks
from cascade.video.workers.pool import WorkerPool

if TYPE_CHECKING:
    from cascade.settings.video import Decoding, Lengths


class Decoder:
    """Decodes in worker processes. Cancelling a call ends its work."""

    def __init__(self, settings: "Decoding") -> None:
        self._pool = WorkerPool(settings.workers, settings.timeout_seconds)
        self._threads = settings.threads
        self._file_locks: WeakValueDictionary[object, asyncio.Lock] = WeakValueDictionary()

    async def scan(
        self,
        path: Path,
        *,
        max_bytes: int | None = None,
        max_seconds: float | None = None,
        max_pixels: int | None = None,
        names: LimitNames = GALLERY_LIMITS,
    ) -> Scan:
        """Reads the packets and one frame. Raises `VideoError` or `LimitError`, which do not name the file."""
        scan: Scan = await self._pool.run("scan", Path(path).absolute(), max_bytes, max_seconds, max_pixels, names)
        return scan

    async def split(self, scan: Scan, lengths: "Lengths", *, at_shots: bool, short_videos: bool = False) -> list[Span]:
        """Returns each clip's start and end. Frames are decoded only to find shots."""
        has_room_for_a_cut = lengths.enabled and scan.duration >= 2 * SHORTEST_SHOT
        if not at_shots or (lengths.keeps_whole(scan.duration) and not (short_videos and has_room_for_a_cut)):
            return join_empty(split(scan.duration, lengths), scan.track.timeline)

        def run(job: str, *arguments: object) -> Awaitable[Any]:
            return self._pool.run(job, *arguments, self._threads, file=scan.track.identity)

        return await find_clips(run, scan, lengths)

    async def sample(
        self, scan: Scan, start: float, end: float, views: Iterable[View], probing: Probing, prober: Prober
    ) -> Sample:
        """Makes the frame packs of one clip. The prober runs only if a novelty view has more probes than its budget."""
        _check_range(scan, start, end)
        end = min(end, scan.duration)

        async def probe(images: Images) -> Vector:
            with timing.span("probe", "model"):
                vectors = unit(await prober.probe(images))
            if vectors.shape[:-1] != (len(images),):
                raise ModelError(f"the model gave vectors of shape {vectors.shape} for {len(images)} probes")
            return vectors

        job = scan.between(start, end), start, end, tuple(views), probing, self._threads
        file, timeline = scan.track.identity, job[0].track.timeline
        # Such clips take turns. In parallel, each worker would decode everything from the keyframe to its clip.
        in_turn = timeline.is_far_from_a_key(timeline.stamps[0])
        lock = self._file_locks.setdefault(file, asyncio.Lock())
        async with timing.holding(lock, "decoder queue") if in_turn else nullcontext():
            sample: Sample = await self._pool.run("sample", *job, answer=answering(scan.path, probe), file=file)
        return sample

    async def playable(self, path: Path, destination: Path) -> None:
        """Writes an H.264 MP4 that browsers play: upright, in standard colours, with the same times and sound."""
        destination = Path(destination).absolute()
        scan = await self.scan(path)
        if destination.exists() and destination.samefile(path):
            raise InputError("a playable copy cannot replace its original")
        try:
            await self._pool.run("playable", scan, destination, self._threads)
        except BaseException:
            destination.unlink(missing_ok=True)
            raise

    async def cut(self, scan: Scan, start: float, end: float, destination: Path) -> list[str]:
        """Like `playable`, for the frames of one clip and at their full size. The file appears whole or not at all.

        Returns warnings of what the clip lacks.
        """
        _check_range(scan, start, end)
        end, destination = min(end, scan.duration), Path(destination).absolute()
        if isinstance(scan.path, Path) and destination.exists() and destination.samefile(scan.path):
            raise InputError("a clip cannot replace its original")
        span = span_of(scan, start, end)
        # Sound may be stored well before its picture, and its decoder needs a run-up.
        sound_from = scan.track.timeline.key_before(span.start - SECOND)
        partial = destination.parent / f".{uuid.uuid4().hex}.part"
        try:
            partial.touch()
            job = part_for_cut(scan, start, end), span, sound_from, partial, self._threads
            warnings: list[str] = await self._pool.run("cut", *job, answer=answering(scan.path))
            partial.replace(destination)
            return warnings
        except OSError as error:
            raise InputError(f"cannot write {destination}: {error.strerror}") from None
        finally:
            with suppress(OSError):
                partial.unlink()

    async def timing(self, scan: Scan) -> Timing:
        found: Timing = await self._pool.run("timing", scan.between(0, 0), pace_of(scan), answer=answering(scan.path))
        return found

    async def text_tracks(self, scan: Scan) -> TextTracks:
        found: TextTracks = await self._pool.run("text_tracks", scan.between(0, 0), answer=answering(scan.path))
        return found

    async def find_speech(self, scan: Scan, samples: Path) -> list[Utterance]:
        """Returns the speech on all sound tracks, and writes its samples to a file. The video must be a local file."""
        found: list[Utterance] = await self._pool.run("speech", scan.between(0, 0), Path(samples).absolute())
        return found

    async def close(self) -> None:
        self._pool.close()


def _check_range(scan: Scan, start: float, end: float) -> None:
    if not 0 <= start < end:
        raise InputError(f"a clip needs 0 <= start < end, not start {start:g} and end {end:g}")
    if start >= scan.duration:
        raise InputError(f"the clip starts at {start:g} s, and the video ends at {scan.duration:g} s")

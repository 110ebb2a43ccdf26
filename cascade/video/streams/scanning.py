"""Learns what a video holds from its packets and its first frame."""

import re
from array import array
from collections import deque
from collections.abc import Callable
from contextlib import closing
from datetime import datetime, timedelta
from fractions import Fraction
from pathlib import Path

import av
import numpy as np

from cascade.errors import VideoError
from cascade.video import browsers
from cascade.video.clock import Clock
from cascade.video.headers import dates
from cascade.video.headers.camcorders import date_in_packet
from cascade.video.headers.geometry import crop_of, orientation_of
from cascade.video.media import Media, Packet, logged
from cascade.video.pictures import shown_size
from cascade.video.scans import FIELD, INCOMPLETE, SECOND, Bounds, Scan, Timeline, Track
from cascade.video.streams.frames import decode, open_decoder

# In these formats each frame paints over the one before, even if its packet claims to be a keyframe.
_NO_SEEKING = {"gif", "apng"}
# A photo may carry previews, depth and gain maps after its picture. More than these are a stream of pictures.
PICTURES_IN_A_PHOTO = 4
# In these formats FFmpeg stops where the header says, whatever follows.
_END_BY_HEADER = {"mov", "matroska", "asf"}
_MOST_FRAMES_A_SECOND = 1000
# More frames than any codec reorders.
_REORDERED = 32
# A tape may begin with frames that have no date, and AVCHD may date only its keyframes.
_PACKETS_TO_A_DATE = 64


def scan_stream(path: Path, bounds: Bounds, progress: Callable[[], None]) -> Scan:
    for by_decode_time in (False, True):
        with closing(Media(path, progress, bounds.max_pixels)) as media:
            scanner = _Scanner(media, by_decode_time, bounds)
            scanner.read()
            if not scanner.mostly_untimed:
                return scanner.result(path)
    raise AssertionError("every packet has a stamp by decode time")


class _Scanner:
    def __init__(self, media: Media, by_decode_time: bool, bounds: Bounds) -> None:
        self._media, self._bounds = media, bounds
        self._stream = media.main_video()
        bounds.check_pixels(self._stream.codec_context.width, self._stream.codec_context.height)
        self._by_decode_time = by_decode_time or _lacks_showing_times(media, self._stream)
        self._clock = Clock(media, self._stream, self._by_decode_time)
        self._decoder = open_decoder(self._stream, 1, bounds.max_pixels)
        self._stamps, self._keys = array("q"), array("q")
        self._first: av.VideoFrame | None = None
        self._packets = self._corrupt = self._untimed = self._delayed = self._position = 0
        self._last_lengths: deque[tuple[int, int]] = deque(maxlen=_REORDERED)  # The last frames' stamps and lengths.
        self._pixel_aspect: Fraction | None = None
        self._last_corrupt: tuple[int, int] | None = None  # The last corrupt packet's number and stamp.
        self._restarts, self._seekable = False, True
        self._date_in_frames: datetime | None = None

    @property
    def mostly_untimed(self) -> bool:
        # Half is normal: the second field of an interlaced frame has no time of its own.
        return self._untimed > 0.6 * self._packets

    def read(self) -> None:
        for packet in self._media.packets(self._stream):
            self._add(packet)
        if self._first is None:
            self._look_for_first(None)

    def result(self, path: Path) -> Scan:
        if self._first is None or not self._stamps:
            raise VideoError("the video is incomplete or damaged: no frame can be decoded")
        timeline = self._timeline(self._first)
        duration = self._duration(timeline)
        self._bounds.check_seconds(duration)
        first, warnings = self._first, self._warnings(timeline)
        stored, orientation = (first.width, first.height), orientation_of(first)
        crop = crop_of(self._stream, stored)
        # A stream with no header gives the shape of whichever frame FFmpeg looked at last.
        pixel_aspect = self._pixel_aspect if self._media.seeks_by_byte else self._stream.sample_aspect_ratio
        width, height = shown_size(crop[:2] if crop else stored, pixel_aspect, orientation)
        track = Track(
            identity=self._media.identity,
            stored_size=stored,
            orientation=orientation,
            interlaced=first.interlaced_frame,
            max_pixels=self._bounds.max_pixels,
            timeline=timeline,
            crop=crop,
            pixel_aspect=self._pixel_aspect,
        )
        container = browsers.container_name(self._media)
        return Scan(
            path=path,
            duration=duration,
            width=width,
            height=height,
            codec=self._stream.codec_context.codec.canonical_name,
            container=container,
            media_type=browsers.media_type(container),
            plays_in_browsers=not warnings and browsers.plays(self._media, self._stream, first, track),
            warnings=warnings,
            has_subtitles=bool(self._media.container.streams.subtitles),
            track=track,
            recorded=dates.from_tags(
                self._media.container.metadata, self._stream.metadata, in_frames=self._date_in_frames
            ),
        )

    def _add(self, packet: Packet) -> None:
        offset = self._clock.offset
        ticks, stamp = self._clock.ticks(packet), self._clock.stamp(packet)
        self._packets += 1
        self._position = max(self._position, packet.pos or 0)
        self._corrupt += packet.is_corrupt
        self._delayed += packet.pts != packet.dts
        if self._clock.offset != offset:
            self._restart()
        if packet.is_keyframe and self._keys and packet.has_sidedata("new_extradata"):
            self._seekable = False
        if stamp is None:
            self._untimed += 1
        else:
            if not self._keys or (packet.is_keyframe and stamp > self._keys[-3] and self._can_seek_to(packet)):
                self._keys.extend((stamp, ticks or 0, -1 if packet.pos is None else packet.pos))
            if not packet.is_discard:
                self._last_lengths.append((stamp, self._clock.length(packet)))
                if packet.is_corrupt:
                    self._last_corrupt = self._packets, stamp
                else:
                    self._stamps.append(stamp)
        if self._date_in_frames is None and self._packets <= _PACKETS_TO_A_DATE:
            self._look_for_date(packet)
        if self._first is None:
            packet.pts = stamp
            self._look_for_first(packet)
        if self._packets % 256 == 0 and self._stamps:
            # A file far over the limit is refused without being read to its end.
            self._bounds.check_seconds((self._stamps[-1] - self._stamps[0]) / SECOND)
            self._bounds.check_seconds(self._packets / _MOST_FRAMES_A_SECOND)

    def _restart(self) -> None:
        self._restarts = True
        # Where transport streams are joined, their packet counters break, and a whole frame is marked as corrupt.
        if self._last_corrupt and self._packets - self._last_corrupt[0] <= 2:
            self._stamps.append(self._last_corrupt[1])
            self._corrupt, self._last_corrupt = self._corrupt - 1, None

    def _look_for_date(self, packet: Packet) -> None:
        if date := date_in_packet(self._decoder.name, memoryview(packet)):
            since_first = self._stamps[-1] - self._stamps[0] if self._stamps else 0
            self._date_in_frames = date - timedelta(seconds=max(0, since_first) // SECOND)

    def _can_seek_to(self, packet: Packet) -> bool:
        return self._media.format not in _NO_SEEKING and not (self._media.seeks_by_byte and packet.pos is None)

    def _look_for_first(self, packet: "Packet | None") -> None:
        """Tries to decode the first frame. A recording may begin with undecodable packets; time starts after."""
        with logged(av.logging.ERROR) as complaints:
            self._first = next(iter(decode(self._decoder, packet)), None)
        self._pixel_aspect = self._decoder.sample_aspect_ratio
        self._bounds.check_pixels(self._decoder.width, self._decoder.height)
        # A decoder that refuses to allocate a frame gives that frame's size nowhere else.
        if refused := re.search(r"Picture size (\d+)x(\d+)", str(complaints)):
            self._bounds.check_pixels(int(refused[1]), int(refused[2]))

    def _timeline(self, first: av.VideoFrame) -> Timeline:
        stamps = np.frombuffer(self._stamps, np.int64)
        # A codec that holds frames back, in a file that never does, was stamped in the order of decoding.
        counted = bool(self._decoder.has_b_frames) and (self._by_decode_time or not self._delayed)
        stamps.sort()
        stamps = stamps[np.append(True, stamps[1:] > stamps[:-1])]
        if first.pts is not None and first.pts <= stamps[-1]:
            stamps = stamps[np.searchsorted(stamps, first.pts) :]
        if self._media.format.endswith(("_pipe", "mjpeg")) and len(stamps) <= PICTURES_IN_A_PHOTO:
            stamps = stamps[:1]
        if first.interlaced_frame and len(stamps) > 1 and stamps[-1] - stamps[-2] < FIELD:
            stamps = stamps[:-1]  # A lone second field has no later frame to stand in for it.
        keys = np.asfortranarray(np.frombuffer(self._keys, np.int64).reshape(-1, 3))
        return Timeline(stamps, keys, int(stamps[0]), counted, self._by_decode_time, self._restarts, self._seekable)

    def _duration(self, timeline: Timeline) -> float:
        return (max(self._end(timeline), int(timeline.stamps[-1]) + 1) - timeline.origin) / SECOND

    def _end(self, timeline: Timeline) -> int:
        if not self._delayed or self._by_decode_time or len(timeline.stamps) < 3:
            return self._clock.end or 0
        # MP4 says how long it is until the next packet is decoded. So where frames are decoded early, a pause is
        # given as the length of a frame that is shown after it.
        gaps = np.diff(timeline.stamps[-2 * _REORDERED :])
        usual = int(np.sort(gaps)[(len(gaps) - 1) // 2])
        pauses = gaps[gaps > max(2 * usual, SECOND // 10)]
        return max(
            stamp + (usual if (abs(pauses - length) <= usual).any() else length) for stamp, length in self._last_lengths
        )

    def _warnings(self, timeline: Timeline) -> tuple[str, ...]:
        read, promised = self._duration(timeline), self._promised_seconds()
        if promised - read > max(0.5, 2 * read / len(timeline.stamps)):
            return (f"{INCOMPLETE}: only {read:.2f} s of {promised:.2f} s can be read",)
        if self._media.format in _END_BY_HEADER and self._media.next_header(self._position):
            return (f"the file is several recordings joined end to end, and only the first {read:.2f} s can be read",)
        if self._corrupt or self._media.damaged:
            return (f"{INCOMPLETE} or damaged: some frames cannot be read",)
        return ()

    def _promised_seconds(self) -> float:
        """The video's length by the header, in the containers whose headers can be trusted."""
        if self._media.format == "mov":
            return (self._clock.microseconds(self._stream.duration or 0) + min(0, self._clock.offset)) / SECOND
        if self._media.format == "avi":
            return self._clock.microseconds(self._stream.frames) / SECOND
        if self._media.cut_short:  # Otherwise this duration may be that of a longer sound track.
            return (self._media.container.duration or 0) / SECOND
        return 0


def _lacks_showing_times(media: Media, stream: av.VideoStream) -> bool:
    """Whether the file lacks presentation timestamps. FFmpeg fills them in with guesses, which are often wrong."""
    if media.format == "mpeg":
        return stream.codec_context.name in ("h264", "hevc")
    return media.format in ("avi", "asf") or bool(media.flags & av.format.Flags.no_timestamps)

"""Decodes chosen frames, and as few others as it can."""

from collections import deque
from collections.abc import Callable, Collection, Iterator, Sequence
from fractions import Fraction
from itertools import chain

import av

from cascade.errors import VideoError
from cascade.video.clock import Clock
from cascade.video.media import Media, Packet, decoder_options
from cascade.video.scans import SECOND, Key, Scan, Timeline

Stamped = tuple[int, av.VideoFrame]

# Skipping frames that nothing refers to leaves the other frames' pixels as they are in these; tests compare them.
_SKIPS_SAFELY = {"h264", "mpeg2video"}
# Reading past this much is cheaper than a seek.
_NEAR = 5 * SECOND
# Where frames straddle the blocks of a file, the parser needs some bytes to find its footing.
_RUN_UPS = (0, 1 << 11, 1 << 16, 1 << 20)
_ALPHA_DECODERS = {"vp8": "libvpx", "vp9": "libvpx-vp9"}


def open_decoder(stream: av.VideoStream, threads: int, max_pixels: int | None) -> av.VideoCodecContext:
    decoder = stream.codec_context
    tags = {name.lower(): value for name, value in stream.metadata.items()}
    if tags.get("alpha_mode") == "1" and decoder.name in _ALPHA_DECODERS:  # FFmpeg's own decoders drop the alpha.
        created = av.CodecContext.create(_ALPHA_DECODERS[decoder.name], "r")
        assert isinstance(created, av.VideoCodecContext)
        decoder = created
    decoder.thread_count = threads
    decoder.thread_type = "AUTO"
    decoder.options = decoder_options(max_pixels)
    return decoder


def decode(decoder: av.VideoCodecContext, packet: "Packet | None") -> list[av.VideoFrame]:
    """One broken packet costs only its own frame."""
    try:
        return [frame for frame in decoder.decode(packet) if not frame.is_corrupt]
    except av.FFmpegError:
        return []


class Reader:
    """One open video, for any number of passes over parts of it."""

    def __init__(self, scan: Scan, threads: int, progress: Callable[[], None], rough: bool = False) -> None:
        """`rough` saves a quarter of the work, and gives pictures that are right only when made very small."""
        self._path, self._track, self._rough = scan.path, scan.track, rough
        self._threads, self.progress = threads, progress
        self._seeks = True  # Until a seek fails: each failure means reading again from the start.
        self._open()

    @property
    def pixel_aspect(self) -> Fraction | None:
        """Of the latest frame, by the codec."""
        return self._decoder.sample_aspect_ratio

    def frames_at(self, timeline: Timeline, targets: Sequence[int]) -> Iterator[Stamped]:
        """The frames with these rising stamps. The next good frame stands in for one that cannot be decoded."""
        wanted = set(targets)
        frames: Iterator[Stamped] | None = None
        reached = None
        for target in targets:
            if reached is not None and reached >= target:
                continue
            key = timeline.key_before(target)
            if frames is None or self._read_to is None or key.stamp > self._read_to:
                frames = self._decode(self._packets_from(key), timeline.counted, wanted)
            for reached, frame in frames:
                if reached >= target:
                    yield reached, frame
                    break

    def all_frames(self, timeline: Timeline, wanted: Collection[int] | None = None) -> Iterator[Stamped]:
        """With `wanted`, other frames are left out where that saves decoding them."""
        reached = timeline.origin - 1
        for stamp, frame in self._decode(self._packets_from(timeline.key_before(reached)), timeline.counted, wanted):
            if reached < stamp <= timeline.stamps[-1]:
                reached = stamp
                yield stamp, frame

    def close(self) -> None:
        self._media.close()

    def _open(self) -> None:
        self._media = Media(self._path, self.progress, max_pixels=self._track.max_pixels)
        if self._media.identity != self._track.identity:
            self._media.close()
            raise VideoError("the file changed while it was being read")
        self._stream = stream = self._media.main_video()
        self._decoder = open_decoder(stream, self._threads, self._track.max_pixels)
        if self._rough and self._decoder.name in ("h264", "hevc"):
            self._decoder.options = {**self._decoder.options, "skip_loop_filter": "all"}
        self._clock = Clock(self._media, stream, self._track.timeline.by_decode_time)
        self._packets = self._media.packets(stream)
        self._read_to: int | None = None

    def _stamped(self) -> Iterator[Packet]:
        for packet in self._packets:
            packet.pts = stamp = self._clock.stamp(packet)
            if stamp is not None and (self._read_to is None or stamp > self._read_to):
                self._read_to = stamp
            yield packet

    def _packets_from(self, key: Key) -> Iterator[Packet]:
        at = self._track.timeline.origin if self._read_to is None else self._read_to
        passed = self._read_to is not None and key.stamp <= at
        if passed or (self._seeks and key.stamp - at > _NEAR):
            self._go_to(key)
        self._decoder.flush_buffers()
        packets = self._stamped()
        for packet in packets:
            if packet.pts == key.stamp:
                return chain([packet], packets)
        return packets

    def _go_to(self, key: Key) -> None:
        packet = self._seek(key) if self._seeks else None
        if packet is None:  # Reading from the start always works.
            self._seeks = self._seeks and key.stamp <= self._track.timeline.origin
            self.close()
            self._open()
        else:
            self._clock.resume(key, packet)
            self._packets = chain([packet], self._packets)
            self._read_to = None

    def _seek(self, key: Key) -> "Packet | None":
        """The key's own packet, or None where the container always lands past it."""
        by_byte = self._media.seeks_by_byte
        goal = key.position if by_byte else key.ticks
        for run_up in _RUN_UPS if by_byte else (0,):
            try:
                target = max(0, goal - run_up) if by_byte else goal
                self._media.container.seek(target, stream=self._stream, unsupported_byte_offset=by_byte)
            except av.FFmpegError:
                return None
            self._packets = self._media.packets(self._stream)
            for packet in self._packets:
                place = packet.pos if by_byte else self._clock.ticks(packet)
                if place == goal and packet.is_keyframe:
                    return packet
                if place is not None and place > goal and (by_byte or packet.is_keyframe):
                    break
        return None

    def _decode(self, packets: Iterator[Packet], counted: bool, wanted: Collection[int] | None) -> Iterator[Stamped]:
        return self._count(packets) if counted else self._match(packets, wanted)

    def _match(self, packets: Iterator[Packet], wanted: Collection[int] | None) -> Iterator[Stamped]:
        """Frames carry their packets' stamps."""
        # The two fields of a frame may be two packets, and one cannot be skipped without the other.
        skips = self._decoder.name in _SKIPS_SAFELY and not self._track.interlaced
        for packet in chain(packets, [None]):
            unwanted = skips and wanted is not None and packet is not None and packet.pts not in wanted
            self._decoder.skip_frame = "NONREF" if unwanted else "DEFAULT"
            yield from ((frame.pts, frame) for frame in decode(self._decoder, packet) if frame.pts is not None)

    def _count(self, packets: Iterator[Packet]) -> Iterator[Stamped]:
        """The nth frame to come out has the nth stamp that went in. Each keyframe corrects for frames that did not."""
        stamps: deque[int] = deque()
        keys: deque[int] = deque()
        for packet in chain(packets, [None]):
            if packet is not None and packet.pts is not None and not packet.is_discard:
                stamps.append(packet.pts)
                if packet.is_keyframe:
                    keys.append(packet.pts)
            for frame in decode(self._decoder, packet):
                while keys and frame.pts is not None and frame.pts >= keys[0]:
                    key = keys.popleft()
                    while stamps and stamps[0] < key:
                        stamps.popleft()
                if stamps:
                    yield stamps.popleft(), frame

"""Decodes a video stream from a keyframe on."""

from collections import deque
from collections.abc import Callable, Iterator
from fractions import Fraction
from itertools import chain, dropwhile, islice

import av
from av.video.frame import PictureType

from cascade.errors import VideoError
from cascade.video.clock import Clock
from cascade.video.media import Media, Packet, decoder_options, logged
from cascade.video.scans import SECOND, Key, Scan
from cascade.video.streams.seeking import seek

Stamped = tuple[int, av.VideoFrame]

# In these codecs, skipping non-reference frames leaves the other frames' pixels unchanged. Tests compare them.
_SKIPS_SAFELY = {"h264", "mpeg2video"}
# Reading past this much is cheaper than a seek.
_NEAR = 5 * SECOND
# More packets than any decoder holds back.
_HELD_BACK = 20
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
    """Returns the packet's intact frames, so that a broken packet costs only its own frame."""
    try:
        return [frame for frame in decoder.decode(packet) if not frame.is_corrupt]
    except av.FFmpegError:
        return []


class StreamFrames:
    def __init__(self, scan: Scan, threads: int, progress: Callable[[], None], rough: bool) -> None:
        self._path, self._track, self._rough = scan.path, scan.track, rough
        self._threads, self._progress = threads, progress
        self._seeks = scan.track.timeline.seekable  # Cleared when a seek fails, as that costs a read from the start.
        self.pixel_aspect: Fraction | None = None
        self._open()

    def has_passed(self, key: Key) -> bool:
        return self._read_to is not None and key.stamp <= self._read_to

    def frames_from(self, key: Key, may_skip: Callable[[int], bool], needed_by: int | None) -> Iterator[Stamped]:
        """Yields frames from `key` on. With `needed_by`, the key may be false, so they begin with the first whole one.

        Nothing is yielded if no whole frame has come by the stamp `needed_by`.
        """
        begun, late = False, 0

        def packets() -> Iterator[Packet]:
            nonlocal late
            for packet in self._packets_from(key):
                if not begun and needed_by is not None and self._read_to is not None and self._read_to > needed_by:
                    late += 1
                if late > _HELD_BACK + self._threads:
                    return
                yield packet

        frames = self._count(packets()) if self._track.timeline.counted else self._match(packets(), may_skip)
        for stamp, frame in frames if needed_by is None else self._from_first_whole(frames):
            # The decoder knows only the shape of the packet that it is at, and shapes change at keyframes.
            if frame.key_frame or not begun:
                self.pixel_aspect = self._decoder.sample_aspect_ratio
            begun = True
            yield stamp, frame

    def close(self) -> None:
        self._media.close()

    def _open(self) -> None:
        self._media = Media(self._path, self._progress, max_pixels=self._track.max_pixels)
        if self._media.identity != self._track.identity:
            self._media.close()
            raise VideoError("the file changed while it was being read")
        self._stream = stream = self._media.main_video()
        self._decoder = open_decoder(stream, self._threads, self._track.max_pixels)
        if self._rough and self._decoder.name in ("h264", "hevc"):
            self._decoder.options = {**self._decoder.options, "skip_loop_filter": "all"}
        self._clock = Clock(self._media, stream, self._track.timeline.by_decode_time)
        self._media.before_jump = self._drain
        self._held: list[av.VideoFrame] = []
        self._packets = self._media.packets(stream)
        self._read_to: int | None = None

    def _from_first_whole(self, frames: Iterator[Stamped]) -> Iterator[Stamped]:
        """Drops the frames before the first whole one. Most decoders predict from grey where a reference is missing."""
        if self._decoder.name == "h264" and not self._track.timeline.counted:
            # The H.264 decoder waits for a refresh to cross the picture. If that fails, it says so only in its log.
            with logged(av.logging.ERROR) as complaints:
                frames = chain(list(islice(frames, 1)), frames)
            if "Missing reference picture" not in str(complaints):
                return frames
        return dropwhile(lambda stamped: self._is_predicted(stamped[1]), frames)

    def _is_predicted(self, frame: av.VideoFrame) -> bool:
        if frame.key_frame or frame.pict_type == PictureType.I:
            return False
        # Some decoders name no types. One that reorders frames gives out the grey frame itself, which has none.
        return frame.pict_type != PictureType.NONE or bool(self._decoder.has_b_frames)

    def _decode(self, packet: "Packet | None") -> list[av.VideoFrame]:
        if packet is not None and not self._track.timeline.seekable and packet.has_sidedata("new_extradata"):
            self._drain()
        held, self._held = self._held, []
        return held + decode(self._decoder, packet)

    def _drain(self) -> None:
        """Saves the frames that the decoder holds back, before a seek or new parameters make it drop them."""
        self._held += decode(self._decoder, None)
        self._decoder.flush_buffers()

    def _stamped(self) -> Iterator[Packet]:
        for packet in self._packets:
            packet.pts = stamp = self._clock.stamp(packet)
            if stamp is not None and (self._read_to is None or stamp > self._read_to):
                self._read_to = stamp
            yield packet

    def _packets_from(self, key: Key) -> Iterator[Packet]:
        at = self._track.timeline.origin if self._read_to is None else self._read_to
        if self.has_passed(key) or (self._seeks and key.stamp - at > _NEAR):
            self._go_to(key)
        self._decoder.flush_buffers()
        self._held = []
        packets, parameters = self._stamped(), None
        for packet in packets:
            if packet.has_sidedata("new_extradata"):
                parameters = packet.get_sidedata("new_extradata")
            if packet.pts == key.stamp:
                if parameters:
                    packet.set_sidedata(parameters)
                return chain([packet], packets)
        return packets

    def _go_to(self, key: Key) -> None:
        restarts = self._track.timeline.restarts
        packets = seek(self._media, self._clock, key, restarts, self._stream) if self._seeks else None
        if packets is None:  # Reading from the start always works.
            self._seeks = self._seeks and key.stamp <= self._track.timeline.origin
            self.close()
            self._open()
        else:
            self._packets, self._read_to = packets, None

    def _match(self, packets: Iterator[Packet], may_skip: Callable[[int], bool]) -> Iterator[Stamped]:
        """Decodes the packets, for streams in which each frame carries its packet's stamp."""
        # The two fields of a frame may be two packets, and one cannot be skipped without the other.
        skips = self._decoder.name in _SKIPS_SAFELY and not self._track.interlaced
        for packet in chain(packets, [None]):
            unwanted = skips and packet is not None and (packet.pts is None or may_skip(packet.pts))
            self._decoder.skip_frame = "NONREF" if unwanted else "DEFAULT"
            yield from ((frame.pts, frame) for frame in self._decode(packet) if frame.pts is not None)

    def _count(self, packets: Iterator[Packet]) -> Iterator[Stamped]:
        """Decodes the packets, and gives the nth frame the nth stamp. Each keyframe corrects for lost frames."""
        stamps: deque[int] = deque()
        keys: deque[int] = deque()
        for packet in chain(packets, [None]):
            if packet is not None and packet.pts is not None and not packet.is_discard:
                stamps.append(packet.pts)
                if packet.is_keyframe:
                    keys.append(packet.pts)
            for frame in self._decode(packet):
                while keys and frame.pts is not None and frame.pts >= keys[0]:
                    key = keys.popleft()
                    while stamps and stamps[0] < key:
                        stamps.popleft()
                if stamps:
                    yield stamps.popleft(), frame

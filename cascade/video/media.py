"""Opens a file so that FFmpeg can read that file and nothing else."""

import os
import stat
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from itertools import chain, pairwise
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

import av
from av.stream import Disposition

from cascade.errors import VideoError
from cascade.video.cutting.ranges import RemoteFile
from cascade.video.scans import identity_of

# Playlists and scripts (hls, dash, concat, imf, sdp, image2) are left out: they name other files.
_CONTAINERS = (
    "mov,matroska,avi,asf,flv,live_flv,mpegts,mpeg,mxf,gxf,lxf,nut,ogg,rm,swf,wtv,dv,ivf,nsv,nuv,dhav,ifv,bink,cine,"
    "yuv4mpegpipe,h261,h263,h264,hevc,vvc,av1,obu,m4v,mpegvideo,vc1,dirac,dnxhd,apv,mjpeg,mpjpeg,gif,apng"
)
_PICTURES = "jpeg_pipe,png_pipe,webp_pipe,bmp_pipe,tiff_pipe,gif_pipe,j2k_pipe,ppm_pipe,pgm_pipe,dpx_pipe,qoi_pipe"
_SOUND = "mp3,wav,w64,flac,aac,ac3,eac3,aiff,amr,caf,ape,wv"  # Opened only to say that they have no video.

_HEAD_BYTES = 1 << 14
_SIGNATURE_BYTES = 13  # In FLV, this is the whole header.
_TRAILER_BYTES = 8 << 20
_PLAYLISTS = (b"#EXTM3U", b"ffconcat", b"<MPD", b"[playlist]")
_BOXES = (b"ftyp", b"moov", b"mdat", b"moof", b"styp", b"wide")
_SIGNATURES = (b"\x1a\x45\xdf\xa3", b"RIFF", b"FLV", b"OggS", b"GIF8", b"\x89PNG", b"\xff\xd8\xff", b"\x30\x26\xb2\x75")
_MATROSKA_SEGMENT = b"\x18\x53\x80\x67"
_NOT_THE_VIDEO = Disposition.attached_pic | Disposition.timed_thumbnails

Packet: TypeAlias = "av.Packet[Any]"


class File:
    """A regular file that is not empty, open for reading."""

    def __init__(self, path: Path | RemoteFile) -> None:
        self.identity: tuple[int, ...]
        if isinstance(path, RemoteFile):
            self.stream, self.identity, self.size = path.open(), path.identity, path.size
            self.head = path.open().read(_HEAD_BYTES)
        else:
            self.stream = os.fdopen(_open_regular(path), "rb")
            status = os.fstat(self.stream.fileno())
            self.identity, self.size = identity_of(status), status.st_size
            self.head = os.pread(self.stream.fileno(), _HEAD_BYTES, 0)
        if not self.head:
            self.close()
            raise VideoError("not a video: the file is empty")

    def close(self) -> None:
        self.stream.close()


class Media:
    """An open file. FFmpeg gets its descriptor, never its name, so a name cannot pose as a URL or a pattern."""

    def __init__(self, path: Path | RemoteFile, progress: Callable[[], None], max_pixels: int | None = None) -> None:
        self.progress = progress
        self.damaged = False
        self.before_jump: Callable[[], None] | None = None
        """Called before `packets` seeks by itself, which empties the decoders."""
        with closing(File(path)) as file:  # FFmpeg has its own copy of the descriptor.
            self.identity, self._bytes, self.head = file.identity, file.size, file.head[:1024]
            source = path.open() if isinstance(path, RemoteFile) else file.stream.fileno()
            self.container = _open_container(source, self.head, max_pixels)
        self.format = self.container.format.name.split(",")[0]
        self.flags = av.format.Flags(self.container.format.flags)
        self._path, self._fragmented = path, self.format == "mov" and b"mvex" in file.head

    @property
    def seeks_by_byte(self) -> bool:
        """Whether seeks must use byte offsets, because the format's timestamps are missing or may repeat."""
        return bool(self.flags & (av.format.Flags.ts_discont | av.format.Flags.no_timestamps)) and self.format != "ogg"

    @property
    def cut_short(self) -> bool:
        """Whether a Matroska file is shorter than its segment says. A live recording's size is all ones: unknown."""
        _, found, rest = self.head.partition(_MATROSKA_SEGMENT)
        if self.format != "matroska" or not found or not rest:
            return False
        length = 9 - rest[0].bit_length()
        unknown = (1 << 7 * length) - 1
        return self._bytes < int.from_bytes(rest[:length]) & unknown < unknown

    def main_video(self) -> av.VideoStream:
        """Returns the stream that a player would show: moving before still, default before others, then the largest."""
        streams = [stream for stream in self.container.streams.video if not stream.disposition & _NOT_THE_VIDEO]
        if not streams:
            raise VideoError("the file has no video stream")
        decodable = [stream for stream in streams if stream.codec_context]
        if not decodable:
            raise VideoError("the video's codec is unknown or not supported")
        best = max(decodable, key=_rank)
        if best.frames == 1 and any(stream.disposition & Disposition.dependent for stream in streams):
            raise VideoError("the picture is incomplete or damaged: its tiles cannot be put together")
        return best

    def packets(self, *streams: av.stream.Stream) -> Iterator[Packet]:
        """The streams' packets from the present position, up to the end or to damage that cannot be passed."""
        for stream in self.container.streams:
            stream.discard = av.stream.Discard.default if stream in streams else av.stream.Discard.all
        if self.format == "flv":
            return self._across_headers(streams)
        if self._fragmented:
            return _with_restarts(self._demux(streams))
        return _without_early_times(self._demux(streams)) if self.format == "mpeg" else self._demux(streams)

    def next_header(self, position: int) -> int | None:
        """Returns the offset of a second file header soon after this position, as in recordings joined end to end."""
        with closing(File(self._path)) as file:
            file.stream.seek(position + 1)
            found = file.stream.read(_TRAILER_BYTES).find(self.head[:_SIGNATURE_BYTES])
        return None if found < 0 else position + 1 + found

    def close(self) -> None:
        self.before_jump = None
        self.container.close()

    def _across_headers(self, streams: tuple[av.stream.Stream, ...]) -> Iterator[Packet]:
        """Demuxes joined FLVs. FFmpeg takes a second header for a 5 MB tag, and recovers only if 5 MB follow."""
        while True:
            position = None
            for packet in self._demux(streams):
                position = packet.pos or position
                yield packet
            if position is None or (header := self.next_header(position)) is None:
                return
            if self.before_jump:
                self.before_jump()
            self.container.seek(header + _SIGNATURE_BYTES, stream=streams[0], unsupported_byte_offset=True)

    def _demux(self, streams: tuple[av.stream.Stream, ...]) -> Iterator[Packet]:
        try:
            for packet in self.container.demux(*streams):
                self.progress()
                if packet.size:
                    yield packet
        except av.FFmpegError:
            self.damaged = True
        except IndexError:  # PyAV may fail so after the last packet, if a stream began after the file was opened.
            return


def _with_restarts(packets: Iterator[Packet]) -> Iterator[Packet]:
    """Keeps MP4 fragments that FFmpeg marks as discarded when the clock steps back, by copying their packets."""
    latest: dict[int, int] = {}
    restarted: set[int] = set()
    for packet in packets:
        index, decoded = packet.stream_index, packet.dts or 0
        if not packet.is_discard:
            latest[index] = decoded
            restarted.discard(index)
        elif index in restarted or (latest.get(index, decoded) - decoded) * packet.time_base > 0.5:
            restarted.add(index)
            marked, packet = packet, av.Packet(bytes(packet))
            for name in ("stream", "time_base", "pts", "dts", "duration", "is_keyframe"):
                setattr(packet, name, getattr(marked, name))
        yield packet


def _without_early_times(packets: Iterator[Packet]) -> Iterator[Packet]:
    """Clears the time of a frame whose start code straddles two blocks, as FFmpeg gives it the next frame's time."""
    for packet, following in pairwise(chain(packets, [None])):
        assert packet is not None
        if following is not None and packet.pos and (packet.pos, packet.dts) == (following.pos, following.dts):
            packet.pts = packet.dts = None
        yield packet


def decoder_options(max_pixels: int | None) -> dict[str, str]:
    """Keeps a decoder from allocating a frame far over the limit. Padding counts there, so this leaves room."""
    return {} if max_pixels is None else {"max_pixels": str(min(2 * max_pixels + (1 << 16), 2**31 - 1))}


@contextmanager
def logged(level: int) -> Iterator[object]:
    """Captures FFmpeg's log at this level, which is otherwise dropped."""
    av.logging.set_level(level)
    av.logging.set_skip_repeated(False)
    try:
        with av.logging.Capture(local=False) as lines:
            yield lines
    finally:
        av.logging.set_level(None)


def dump_of(container: av.container.Container) -> str:
    """Returns FFmpeg's description of a file, which has some facts that PyAV gives in no other way."""
    with logged(av.logging.INFO):
        return str(container.dumps_format())  # type: ignore[attr-defined]


def _rank(stream: av.VideoStream) -> tuple[bool, bool, bool, int]:
    pixels = stream.codec_context.width * stream.codec_context.height
    return pixels > 0, stream.frames != 1, bool(stream.disposition & Disposition.default), pixels


def _open_regular(path: Path) -> int:
    try:
        mode = path.stat().st_mode
        if stat.S_ISDIR(mode):
            raise VideoError("not a video: it is a folder")
        if not stat.S_ISREG(mode):
            raise VideoError("not a video: it is a pipe, socket or device, not a regular file")
        return os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    except OSError as error:
        raise VideoError(f"cannot open the file: {error.strerror}") from None


def _open_container(source: int | BinaryIO, head: bytes, max_pixels: int | None) -> av.container.InputContainer:
    guards = {"protocol_whitelist": "fd", "format_whitelist": f"{_CONTAINERS},{_PICTURES},{_SOUND}"}
    file: str | BinaryIO
    file, guards = ("fd:", {**guards, "fd": str(source)}) if isinstance(source, int) else (source, guards)
    # Without a name to go by, FFmpeg does not recognise a very short transport stream.
    known = "mpegts" if head[::188].startswith(b"GGGG") else None
    try:
        return av.open(file, "r", known, decoder_options(max_pixels), guards, metadata_errors="replace")
    except av.FFmpegError:
        raise VideoError(_why_unreadable(head)) from None


def _why_unreadable(head: bytes) -> str:
    if head[4:8] in _BOXES or head.startswith(_SIGNATURES):
        return "the video is incomplete or damaged: its header or index cannot be read"
    if any(mark in head for mark in _PLAYLISTS):
        return "not a video: it is a playlist, and the files that it names are never opened"
    return "not a video, or in a format that is not supported"

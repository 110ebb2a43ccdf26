"""What an editing program needs to know of a file: its frame rate and its timecode."""

import re
import struct
from collections.abc import Callable
from contextlib import closing, suppress
from fractions import Fraction
from io import BytesIO

import av

from cascade.video.cutting.spans import Pace, Timing
from cascade.video.headers.boxes import sample_entries
from cascade.video.headers.sound_tracks import sound_groups
from cascade.video.media import File, Media
from cascade.video.scans import Scan

_DEFAULT_RATE = Fraction(25)
_USUAL_RATES = (
    *map(Fraction, (10, 12, 15, 20, 24, 25, 30, 48, 50, 60, 90, 100, 120, 240)),
    *(Fraction(1000 * rate, 1001) for rate in (24, 30, 48, 60, 120, 240)),
)
# Two rates that differ by less than this share are one rate, with late or dropped frames.
_NEAR = 0.06
_SAME, _ROUNDED = 0.002, 0.0001
_TIMECODE = re.compile(r"([0-9]{2}:[0-9]{2}:[0-9]{2}[:;])([0-9]{2,3})")
# The key of MXF's timecode component, and then the tag and length of its rounded rate.
_MXF_TIMECODE = re.compile(
    re.escape(bytes.fromhex("060e2b34025301010d01010101011400")) + rb".{0,128}?\x15\x02\0\x02(..)", re.DOTALL
)
_MXF_HEADER_BYTES = 1 << 18


def read_timing(scan: Scan, pace: Pace | None, progress: Callable[[], None]) -> Timing:
    if scan.track.by_pillow:
        return Timing(_DEFAULT_RATE, None, False)
    with closing(Media(scan.path, progress, scan.track.max_pixels)) as media:
        rate = _nominal_rate(_stated_rate(media.main_video(), pace), pace)
        return Timing(rate, _timecode(scan, media, rate), bool(sound_groups(media)))


def _stated_rate(video: av.VideoStream, pace: Pace | None) -> Fraction:
    stated, coded = Fraction(video.guessed_rate or video.average_rate or _DEFAULT_RATE), video.codec_context.framerate
    # A transport stream states no rate, and FFmpeg's guess cannot tell 119.88 from 120.
    if pace and coded and abs(coded / stated - 1) < _SAME:
        stated = min(stated, Fraction(coded), key=lambda rate: abs(rate - pace.average))
    # Matroska gives 59.94 as 19001/317.
    return next((rate for rate in _USUAL_RATES if abs(rate / stated - 1) < _ROUNDED), stated)


def _nominal_rate(stated: Fraction, pace: Pace | None) -> Fraction:
    """Returns the rate that the camera was set to.

    FFmpeg states the lowest rate that has a tick for every frame, which is far too high where some frames are late.
    """
    if pace is None or abs(stated / pace.median - 1) < (_NEAR if stated in _USUAL_RATES else _SAME):
        return stated
    near = [rate for rate in _USUAL_RATES if abs(rate / pace.average - 1) < _NEAR]
    # Where late frames leave no tick in common, FFmpeg states their average, while most keep the camera's pace.
    keeps_pace = any(abs(rate / pace.median - 1) < _SAME for rate in near)
    if stated in near or (abs(stated / pace.average - 1) < _SAME and not keeps_pace):
        return stated
    return min(near, key=lambda rate: abs(rate - pace.median), default=Fraction(max(1, round(pace.average))))


def _timecode(scan: Scan, media: Media, rate: Fraction) -> str | None:
    # The timecode is on QuickTime's video or data track, on MXF's container, and in capitals in Matroska.
    container = media.container
    holders = [media.main_video().metadata, container.metadata, *(it.metadata for it in container.streams.data)]
    if media.format != "dv" and media.main_video().codec_context.name == "dvvideo":
        holders.append(_tags_of_tape(media))
    texts = [text for holder in holders for name, text in holder.items() if name.lower() == "timecode"]
    if not (found := next(filter(None, map(_TIMECODE.fullmatch, texts)), None)):
        return None
    with closing(File(scan.path)) as file:
        counted = _frames_counted(file, media.format)
    return f"{found[1]}{int(found[2]) * round(rate) // counted:02}" if counted else found[0]


def _tags_of_tape(media: Media) -> dict[str, str]:
    """DV has its tape's timecode in each frame, and FFmpeg reads that only where the frames have no container."""
    first = next(media.packets(media.main_video()), b"")
    with suppress(av.FFmpegError), av.open(BytesIO(bytes(first)), "r", format="dv") as tape:
        return dict(tape.metadata)
    return {}


def _frames_counted(file: File, container: str) -> int | None:
    """Returns how many frames the timecode counts in a second, where the file says. At 60p that is often 30."""
    if container == "mxf" and (found := _MXF_TIMECODE.search(file.stream.read(_MXF_HEADER_BYTES))):
        return int.from_bytes(found[1])
    if container == "mov" and (boxes := next(sample_entries(file.stream, file.size, b"tmcd"), None)):
        file.stream.seek(boxes[-1].content + 16)
        ticks_a_second, ticks_a_frame = struct.unpack(">2I", file.stream.read(8).ljust(8, b"\0"))
        return round(ticks_a_second / ticks_a_frame) if ticks_a_frame else None
    return None

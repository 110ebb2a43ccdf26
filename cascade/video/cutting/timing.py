"""What an editing program needs to know of a file: its frame rate and its timecode."""

import re
import struct
from collections.abc import Callable
from contextlib import closing
from fractions import Fraction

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
        video = media.main_video()
        rate = _nominal_rate(Fraction(video.guessed_rate or video.average_rate or _DEFAULT_RATE), pace)
        return Timing(rate, _timecode(scan, media, rate), bool(sound_groups(media)))


def _nominal_rate(stated: Fraction, pace: Pace | None) -> Fraction:
    """Returns the rate that the camera was set to.

    FFmpeg states the lowest rate that has a tick for every frame, which is far too high where some frames are late.
    """
    if pace is None or abs(stated / pace.average - 1) < 0.002:
        return stated
    if abs(stated / pace.median - 1) < 0.002 or (stated in _USUAL_RATES and abs(stated / pace.median - 1) < _NEAR):
        return stated
    near = [rate for rate in _USUAL_RATES if abs(rate / pace.average - 1) < _NEAR]
    if stated in near:
        return stated
    return min(near, key=lambda rate: abs(rate - pace.median), default=Fraction(max(1, round(pace.average))))


def _timecode(scan: Scan, media: Media, rate: Fraction) -> str | None:
    # The timecode is on QuickTime's video or data track, on MXF's container, and in capitals in Matroska.
    container = media.container
    holders = [media.main_video().metadata, container.metadata, *(it.metadata for it in container.streams.data)]
    texts = [text for holder in holders for name, text in holder.items() if name.lower() == "timecode"]
    if not (found := next(filter(None, map(_TIMECODE.fullmatch, texts)), None)):
        return None
    with closing(File(scan.path)) as file:
        counted = _frames_counted(file, media.format)
    return f"{found[1]}{int(found[2]) * round(rate) // counted:02}" if counted else found[0]


def _frames_counted(file: File, container: str) -> int | None:
    """Returns how many frames the timecode counts in a second, where the file says. At 60p that is often 30."""
    if container == "mxf" and (found := _MXF_TIMECODE.search(file.stream.read(_MXF_HEADER_BYTES))):
        return int.from_bytes(found[1])
    if container == "mov" and (boxes := next(sample_entries(file.stream, file.size, b"tmcd"), None)):
        file.stream.seek(boxes[-1].content + 16)
        ticks_a_second, ticks_a_frame = struct.unpack(">2I", file.stream.read(8).ljust(8, b"\0"))
        return round(ticks_a_second / ticks_a_frame) if ticks_a_frame else None
    return None

"""Learns what a file holds, through FFmpeg or through Pillow."""

from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path

from cascade.errors import VideoError
from cascade.video.media import File
from cascade.video.pictures import shown_size
from cascade.video.scans import GALLERY_LIMITS, Bounds, LimitNames, Orientation, Scan
from cascade.video.stills import opening
from cascade.video.stills.profiles import profile_of
from cascade.video.stills.scanning import needs_pillow, scan_picture
from cascade.video.streams.scanning import scan_stream


def scan(
    path: Path,
    max_bytes: int | None,
    max_seconds: float | None,
    max_pixels: int | None,
    progress: Callable[[], None],
    names: LimitNames = GALLERY_LIMITS,
) -> Scan:
    bounds = Bounds(max_bytes, max_seconds, max_pixels, names)
    with closing(File(path)) as file, opening.within(replace(bounds, still=True)):
        bounds.check_bytes(file.size)
        picture = opening.open_picture(file.stream)
        if picture is None:
            return scan_stream(path, bounds, progress)
        bounds = replace(bounds, still=not opening.is_animated(picture))
        bounds.check_pixels(*picture.size)
        recorded, profile = opening.recorded(picture), profile_of(picture, file.head)
        # In AVIF and HEIC, the container says how to turn the picture.
        turn = Orientation() if picture.format in ("AVIF", "HEIF") else opening.orientation(picture)
        ways = [
            lambda: scan_stream(path, bounds, progress),
            lambda: scan_picture(path, file, picture, bounds, progress),
        ]
        if needs_pillow(picture, file.head):
            ways.reverse()
        result = _first_that_works(*ways)
    if len(result.track.timeline.stamps) > 1:  # Motion JPEG begins as a photo does.
        replace(bounds, still=False).check_pixels(*result.track.stored_size)
    if any(turn) and not (result.track.by_pillow or any(result.track.orientation)):  # FFmpeg overlooks some EXIF.
        width, height = shown_size((result.width, result.height), None, turn)
        result = replace(result, width=width, height=height, track=replace(result.track, orientation=turn))
    return replace(result, recorded=recorded or result.recorded, track=replace(result.track, profile=profile))


def _first_that_works(likely: Callable[[], Scan], other: Callable[[], Scan]) -> Scan:
    """Tries both scanners, as FFmpeg and Pillow each read variants that the other cannot. Raises the first error."""
    try:
        return likely()
    except VideoError:
        with suppress(VideoError):
            return other()
        raise

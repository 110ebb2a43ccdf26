"""Learns what a picture holds by decoding it."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image

from cascade.errors import VideoError
from cascade.video import browsers
from cascade.video.media import File
from cascade.video.pictures import shown_size
from cascade.video.scans import INCOMPLETE, SECOND, Bounds, Scan, Timeline, Track
from cascade.video.stills import frames
from cascade.video.stills.opening import exif_of, is_animated, orientation
from cascade.video.stills.pixels import is_large, to_frame
from cascade.video.streams.scanning import PICTURES_IN_A_PHOTO


def needs_pillow(picture: Image.Image, head: bytes) -> bool:
    """Whether FFmpeg would misread the picture. FFmpeg reads all others, so they match the frames in galleries."""
    if picture.format in ("AVIF", "HEIF") and (picture.has_transparency_data or b"grid" in head):
        return True
    if is_animated(picture):
        return picture.format == "WEBP"
    if is_large(picture) or (picture.mode == "CMYK" and "icc_profile" in picture.info):
        return True
    if picture.format == "MPO":
        return getattr(picture, "n_frames", 1) > PICTURES_IN_A_PHOTO
    if picture.format != "TIFF":
        return False
    # FFmpeg silently garbles many kinds of TIFF. At 8 bits, Pillow gives the same pixels where FFmpeg is right.
    tags = exif_of(picture)
    return ExifTags.Base.TileWidth in tags or tags.get(ExifTags.Base.BitsPerSample, 1) not in (1, 16, (16, 16, 16))


def scan_picture(path: Path, file: File, picture: Image.Image, bounds: Bounds, progress: Callable[[], None]) -> Scan:
    size, kind = picture.size, "jpeg" if picture.format == "MPO" else str(picture.format).lower()
    stamps, end, first = list[int](), 0, None
    warnings: tuple[str, ...] = ()
    try:
        for stamp, end in frames.walk(picture, progress):
            first = first or to_frame(picture, file.head, progress)
            stamps.append(stamp)
            bounds.check_seconds(end / SECOND)
    except VideoError:
        if first is None:
            raise
        warnings = (f"{INCOMPLETE} or damaged: some frames cannot be read",)
    assert first
    if not is_animated(picture):
        frames.keep(file.identity, first)
    turn = orientation(picture)  # Read last: Pillow turns a TIFF as it decodes it, and then drops the tag.
    width, height = shown_size(size, None, turn)
    timeline = Timeline(np.array(stamps, np.int64), np.array([[0, 0, -1]], np.int64), 0, False, False)
    stored = first.width, first.height
    return Scan(
        path=path,
        duration=end / SECOND,
        width=width,
        height=height,
        codec=kind,
        container=kind,
        media_type=browsers.media_type(kind),
        plays_in_browsers=False,
        warnings=warnings,
        track=Track(file.identity, stored, turn, False, bounds.max_pixels, timeline, by_pillow=True),
    )

"""Opens a picture without decoding it."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from typing import BinaryIO

import pillow_heif
from PIL import ExifTags, Image

from cascade.errors import VideoError
from cascade.video.headers import dates
from cascade.video.scans import Bounds, Orientation

# Pillow knows many more, and runs another program for some of them.
_FORMATS = ("JPEG", "PNG", "WEBP", "AVIF", "HEIF", "TIFF", "BMP", "GIF", "JPEG2000", "PPM", "QOI")
# The keys are EXIF's orientation numbers.
_ORIENTATIONS = {
    2: Orientation(flip_columns=True),
    3: Orientation(flip_rows=True, flip_columns=True),
    4: Orientation(flip_rows=True),
    5: Orientation(transpose=True),
    6: Orientation(transpose=True, flip_columns=True),
    7: Orientation(transpose=True, flip_rows=True, flip_columns=True),
    8: Orientation(transpose=True, flip_rows=True),
}

pillow_heif.register_heif_opener(thumbnails=False, depth_images=False, aux_images=False)
Image.MAX_IMAGE_PIXELS = None  # A picture is read only after a scan, and that is `within` our own limit.


@contextmanager
def within(bounds: Bounds) -> Iterator[None]:
    """Applies the pixel limit inside Pillow, since some formats allocate their pixels as they are opened."""
    Image.MAX_IMAGE_PIXELS = bounds.max_pixels and bounds.max_pixels // 2  # Pillow refuses above twice this.
    try:
        yield
    except Image.DecompressionBombError as error:
        size = re.search(r"\((\d+) pixels", str(error))
        raise bounds.too_large(f"{int(size[1]):,} pixels" if size else str(error)) from None
    finally:
        Image.MAX_IMAGE_PIXELS = None


@contextmanager
def reading() -> Iterator[None]:
    """Turns any error of Pillow's into a `VideoError`, and hides its warnings. Each format has its own kinds."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Image.DecompressionBombError:
        raise
    except Exception as error:
        raise VideoError(f"the picture is incomplete or damaged: {str(error).strip()}") from None


def open_picture(file: BinaryIO) -> Image.Image | None:
    """Returns None if the file is not a picture in a known format, or if its header is damaged."""
    with suppress(VideoError), reading():
        picture = Image.open(file, formats=_FORMATS)
        for name in ("xmp", "XML:com.adobe.xmp"):  # Pillow would take an orientation from there, and browsers do not.
            picture.info.pop(name, None)
        return picture
    return None


def is_animated(picture: Image.Image) -> bool:
    """Whether the picture is an animation. In other formats, further frames are pages, previews or depth maps."""
    with suppress(VideoError), reading():
        return picture.format in ("GIF", "PNG", "WEBP", "AVIF") and getattr(picture, "is_animated", False)
    return False


def exif_of(picture: Image.Image) -> Image.Exif:
    """Returns the EXIF tags, or none if they are damaged, which is no reason to refuse a photo."""
    with suppress(VideoError), reading():
        # A PNG's own method decodes the whole picture first.
        return Image.Image.getexif(picture)
    return Image.Exif()


def orientation(picture: Image.Image) -> Orientation:
    with suppress(VideoError), reading():
        return _ORIENTATIONS.get(exif_of(picture).get(ExifTags.Base.Orientation, 1), Orientation())
    return Orientation()


def recorded(picture: Image.Image) -> datetime | None:
    with suppress(VideoError), reading():
        return dates.from_exif(exif_of(picture))
    return None

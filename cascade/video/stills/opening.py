"""Opens a picture without decoding it."""

import warnings
from contextlib import suppress
from datetime import datetime
from typing import BinaryIO

import pillow_heif
from PIL import Image

from cascade.video.headers import dates

# Pillow knows many more, and runs another program for some of them.
_FORMATS = ("JPEG", "PNG", "WEBP", "AVIF", "HEIF", "TIFF", "BMP", "GIF", "JPEG2000", "PPM", "QOI")

pillow_heif.register_heif_opener(thumbnails=False, depth_images=False, aux_images=False)
Image.MAX_IMAGE_PIXELS = None  # The scan applies our own limit, before any pixel is decoded.


def open_picture(file: BinaryIO) -> Image.Image | None:
    """None for anything else, and for a picture whose header is damaged."""
    with suppress(Exception), warnings.catch_warnings(action="ignore"):  # Each format has errors of its own.
        return Image.open(file, formats=_FORMATS)
    return None


def exif_of(picture: Image.Image) -> Image.Exif:
    """Damaged EXIF is no reason to refuse a photo."""
    with suppress(Exception), warnings.catch_warnings(action="ignore"):
        # A PNG's own method decodes the whole picture first.
        return Image.Image.getexif(picture)
    return Image.Exif()


def recorded(picture: Image.Image) -> datetime | None:
    with suppress(Exception), warnings.catch_warnings(action="ignore"):
        return dates.from_exif(exif_of(picture))
    return None

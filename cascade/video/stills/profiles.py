"""Brings the colours of a picture with an ICC profile to sRGB. A profile that cannot be used is ignored."""

import io
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache

import numpy as np
from PIL import Image, ImageCms

_MODES = {b"RGB ": "RGB", b"GRAY": "L", b"CMYK": "CMYK"}
# The many sRGB profiles differ from each other by this many levels.
_SAME = 2

Conversion = Callable[[Image.Image], Image.Image]


def profile_of(picture: Image.Image) -> bytes | None:
    """An RGB or grey profile, unless it changes nothing."""
    profile, mode = _embedded(picture)
    if mode != "RGB" and not (mode == "L" and Image.getmodebase(picture.mode) == "L"):
        return None
    if picture.mode == "CMYK" or not (convert := to_srgb(profile)):
        return None
    colours = np.indices((16, 16, 16), np.uint8).reshape(3, 1, -1).T * 17
    given = Image.fromarray(colours).convert(mode).convert("RGB")
    return profile if np.abs(np.asarray(convert(given), int) - np.asarray(given)).max() > _SAME else None


def from_inks(picture: Image.Image) -> Conversion | None:
    profile, mode = _embedded(picture)
    return to_srgb(profile) if mode == picture.mode == "CMYK" else None


@lru_cache(maxsize=4)
def to_srgb(profile: bytes) -> Conversion | None:
    mode = _MODES[profile[16:20]]
    with suppress(ImageCms.PyCMSError):
        transform = ImageCms.buildTransform(io.BytesIO(profile), ImageCms.createProfile("sRGB"), mode, "RGB")
        return lambda picture: transform.apply(picture.convert(mode))
    return None


def _embedded(picture: Image.Image) -> tuple[bytes, str | None]:
    profile = picture.info.get("icc_profile")
    return (profile, _MODES.get(profile[16:20])) if isinstance(profile, bytes) else (b"", None)

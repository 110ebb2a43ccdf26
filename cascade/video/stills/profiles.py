"""Brings the colours of a picture with an ICC profile to sRGB. A profile that cannot be used is ignored."""

import io
import re
import struct
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache

import numpy as np
from PIL import Image, ImageCms

_MODES = {b"RGB ": "RGB", b"GRAY": "L", b"CMYK": "CMYK"}
# The many sRGB profiles differ from each other by this many levels.
_SAME = 2
_CODE_POINTS = re.compile(rb"(?:colrnclx\0|cICP)(.)\0?(.)", re.DOTALL)
_DISPLAY_P3 = 12
# Display P3's red, green and blue in XYZ, adapted to D50.
_P3_PRIMARIES = {
    b"rXYZ": (0.5151, 0.2412, -0.0011),
    b"gXYZ": (0.292, 0.6922, 0.0419),
    b"bXYZ": (0.1571, 0.0666, 0.7841),
}

Conversion = Callable[[Image.Image], Image.Image]


def profile_of(picture: Image.Image, head: bytes) -> bytes | None:
    """Returns the picture's RGB or grey ICC profile, or None if converting it to sRGB would change nothing."""
    profile, mode = _embedded(picture)
    if not profile and (code_points(picture, head) or (0, 0))[0] == _DISPLAY_P3:
        return _display_p3()
    if mode != "RGB" and not (mode == "L" and Image.getmodebase(picture.mode) == "L"):
        return None
    if picture.mode == "CMYK" or not (convert := to_srgb(profile)):
        return None
    colours = np.indices((16, 16, 16), np.uint8).reshape(3, 1, -1).T * 17
    given = Image.fromarray(colours).convert(mode).convert("RGB")
    return profile if np.abs(np.asarray(convert(given), int) - np.asarray(given)).max() > _SAME else None


def code_points(picture: Image.Image, head: bytes) -> tuple[int, int] | None:
    """The primaries and transfer curve, which a picture may have in place of a profile. Pillow hides most."""
    if nclx := picture.info.get("nclx_profile"):
        return nclx["color_primaries"], nclx["transfer_characteristics"]
    # A gain map has its own code points, after the picture's. A picture with an ICC profile has none.
    if picture.format == "PNG" or (picture.format == "AVIF" and "icc_profile" not in picture.info):
        found = _CODE_POINTS.search(head.partition(b"IDAT")[0])
        return (ord(found[1]), ord(found[2])) if found else None
    return None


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


def _display_p3() -> bytes:
    """Builds a Display P3 profile, which is sRGB with other primaries."""
    profile = bytearray(ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes())
    for tag, colour in _P3_PRIMARIES.items():
        (place,) = struct.unpack_from(">I", profile, profile.index(tag, 128) + 4)
        struct.pack_into(">3i", profile, place + 8, *(round(65536 * part) for part in colour))
    return bytes(profile)


def _embedded(picture: Image.Image) -> tuple[bytes, str | None]:
    profile = picture.info.get("icc_profile")
    return (profile, _MODES.get(profile[16:20])) if isinstance(profile, bytes) else (b"", None)

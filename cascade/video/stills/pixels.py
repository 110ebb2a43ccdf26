"""Converts a Pillow picture of any mode and size to a video frame."""

from collections.abc import Callable

import av
import numpy as np
from PIL import ExifTags, Image

from cascade.video.stills.opening import exif_of, reading
from cascade.video.stills.profiles import code_points, from_inks

_LARGE = 8192 * 4320
# A large picture is reduced by a whole factor, to a long side that is still about that of the largest view.
_REDUCED_SIDE = 4000
_STRIP_PIXELS = 1 << 22


def is_large(picture: Image.Image) -> bool:
    return picture.width * picture.height > _LARGE


def to_frame(picture: Image.Image, head: bytes, progress: Callable[[], None]) -> av.VideoFrame:
    """Converts to 8-bit RGB or grey, on white, strip by strip so that a large picture is in memory only once."""
    with reading():
        large = is_large(picture)
        if large and (factor := max(picture.size) // _REDUCED_SIDE):
            # JPEG can be decoded at a fraction of its size.
            picture.draft(None, (max(1, picture.width // factor), max(1, picture.height // factor)))
        picture.load()
        factor = max(1, max(picture.size) // _REDUCED_SIDE) if large else 1
        rows, plain, strips = factor * max(1, _STRIP_PIXELS // (factor * picture.width)), _converter(picture), []
        for top in range(0, picture.height, rows):
            strip = picture.crop((0, top, picture.width, min(picture.height, top + rows)))
            strips.append(np.asarray(plain(strip).reduce(factor)))
            progress()
    pixels = np.concatenate(strips)
    frame = av.VideoFrame.from_numpy_buffer(pixels, "gray" if pixels.ndim == 2 else "rgb24")
    if points := code_points(picture, head):
        frame.color_primaries, frame.color_trc = points
    return frame


def _converter(picture: Image.Image) -> Callable[[Image.Image], Image.Image]:
    if picture.mode.startswith(("I", "F")):
        black, white = _levels(picture)
        return lambda strip: _grey((np.asarray(strip, np.float32) - black) / (white - black))
    if picture.has_transparency_data:
        return over_white
    return from_inks(picture) or (lambda strip: strip.convert("L" if picture.mode in ("1", "L") else "RGB"))


def over_white(picture: Image.Image) -> Image.Image:
    picture = (picture.convert("LA") if picture.mode == "La" else picture).convert("RGBA")
    flat = Image.new("RGB", picture.size, "white")
    flat.paste(picture, mask=picture)
    return flat


def _levels(picture: Image.Image) -> tuple[float, float]:
    """Returns the black and white levels. Floats and 32-bit integers have no agreed range, so their values set it."""
    tags = exif_of(picture) if picture.format == "TIFF" else {}
    if picture.mode.startswith("I;16"):
        white = 4095 if tags.get(ExifTags.Base.BitsPerSample) == 12 else 65535
        return (white, 0) if tags.get(ExifTags.Base.PhotometricInterpretation) == 0 else (0, white)
    low, high = np.nan_to_num(picture.getextrema()).tolist()
    return min(low, 0), max(high, 1)


def _grey(levels: np.ndarray) -> Image.Image:
    return Image.fromarray(np.round(255 * np.nan_to_num(levels).clip(0, 1)).astype(np.uint8))

"""Timestamps on frames, and contact sheets."""

import math
from functools import lru_cache

from PIL import Image, ImageDraw, ImageFont

from cascade.footage import Frames

_COLUMNS = 5
_GAP = 4
_CAPTION = 20
_TILE = 512


def draw_timestamp(picture: Image.Image, seconds: float) -> None:
    """White with a black outline, at the top left."""
    size = max(10, max(picture.size) // 18)
    outline = max(1, size // 12)
    ImageDraw.Draw(picture).text(
        (2 * outline, outline), _label(seconds), "white", _font(size), stroke_width=outline, stroke_fill="black"
    )


def contact_sheet(frames: Frames) -> Image.Image:
    """All frames in one picture, each with its time beneath it."""
    tiles = [Image.fromarray(image) for image in frames.images]
    for tile in tiles:
        tile.thumbnail((_TILE, _TILE))
    columns = min(len(tiles), max(_COLUMNS, math.isqrt(len(tiles))))
    width, height = max(tiles[0].width, 64) + _GAP, tiles[0].height + _CAPTION
    sheet = Image.new("RGB", (columns * width + _GAP, math.ceil(len(tiles) / columns) * height + _GAP), "#202020")
    for number, (tile, seconds) in enumerate(zip(tiles, frames.times, strict=True)):
        left, top = _GAP + number % columns * width, _GAP + number // columns * height
        sheet.paste(tile, (left, top))
        ImageDraw.Draw(sheet).text((left, top + tile.height + 2), _label(seconds), "white", _font(13))
    return sheet


def _label(seconds: float) -> str:
    return f"{seconds:.2f}s"


@lru_cache(maxsize=16)
def _font(size: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    # Pillow's own font, so that every machine draws the same glyphs.
    return ImageFont.load_default(size)

"""One picture of all the hits."""

import math
from collections.abc import Sequence
from importlib.resources import files
from importlib.util import find_spec
from io import BytesIO

from PIL import Image, ImageDraw, ImageFont

from cascade.results import Hit
from covrage.export.times import clock

_TILE, _CAPTION, _GAP = (320, 180), 44, 12
_PAPER, _INK, _FAINT = "#202020", "white", "#b8b8b8"


def draw(hits: Sequence[tuple[Hit, bytes]]) -> Image.Image:
    """Draws a contact sheet from pairs of a hit and its JPEG thumbnail."""
    columns = min(len(hits), max(4, math.isqrt(len(hits))))
    width, height = _TILE[0] + _GAP, _TILE[1] + _CAPTION + _GAP
    sheet = Image.new("RGB", (columns * width + _GAP, math.ceil(len(hits) / columns) * height + _GAP), _PAPER)
    pen, font = ImageDraw.Draw(sheet), _font()
    for number, (hit, jpeg) in enumerate(hits):
        left, top = _GAP + number % columns * width, _GAP + number // columns * height
        sheet.paste(_tile(Image.open(BytesIO(jpeg))), (left, top))
        name = hit.video[-80:]
        while pen.textlength(f"{hit.rank}. {name}", font) > _TILE[0]:
            name = f"...{name[4:]}"
        pen.text((left, top + _TILE[1] + 4), f"{hit.rank}. {name}", _INK, font)
        pen.text((left, top + _TILE[1] + 24), f"{clock(hit.start)} - {clock(hit.end)}", _FAINT, font)
    return sheet


def _tile(picture: Image.Image) -> Image.Image:
    scale = min(_TILE[0] / picture.width, _TILE[1] / picture.height)
    picture = picture.resize((max(1, round(picture.width * scale)), max(1, round(picture.height * scale))))
    tile = Image.new("RGB", _TILE)
    tile.paste(picture, ((tile.width - picture.width) // 2, (tile.height - picture.height) // 2))
    return tile


def _font() -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    """Loads DejaVu Sans, since Pillow's own font has no accented, Greek or Cyrillic letters."""
    if not find_spec("matplotlib"):  # The client's own package does without it.
        return ImageFont.load_default(14)
    return ImageFont.truetype(BytesIO((files("matplotlib") / "mpl-data/fonts/ttf/DejaVuSans.ttf").read_bytes()), 14)

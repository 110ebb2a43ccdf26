"""Draws the demo's queries, one a row: source, edit, results."""

import textwrap
from collections.abc import Mapping, Sequence
from io import BytesIO

from PIL import Image, ImageDraw, ImageOps

from serve.demo.clips import CREDIT
from serve.demo.tour import Example

_PAPER, _INK, _FAINT, _RULE, _ACCENT = "#fbfaf7", "#1c2128", "#636c76", "#e2dfd8", "#d9480f"
_TILE_WIDTH, _TILE_HEIGHT = 240, 160
_MARGIN, _GAP, _HEAD, _ROW, _FOOT = 48, 20, 160, 240, 56
_EDIT_LEFT, _RESULTS_LEFT = 318, 700


def draw(examples: Sequence[Example], routes: Sequence[str], thumbnails: Mapping[str, bytes]) -> Image.Image:
    columns = max(len(example.result.results) for example in examples)
    width = _RESULTS_LEFT + columns * (_TILE_WIDTH + _GAP) - _GAP + _MARGIN
    page = Image.new("RGB", (width, _HEAD + len(examples) * _ROW + _FOOT), _PAPER)
    pen, trace = ImageDraw.Draw(page), examples[0].result.trace
    pen.text((_MARGIN, 32), "covrage: a clip and an edit find the clip that shows the result", _INK, font_size=32)
    pen.text((_MARGIN, 76), f"Profile {trace.profile}, policy {trace.policy}", _FAINT, font_size=18)
    for left, heading in ((_MARGIN, "SOURCE"), (_EDIT_LEFT, "EDIT"), (_RESULTS_LEFT, "RESULTS")):
        pen.text((left, _HEAD - 40), heading, _FAINT, font_size=15)
    for row, (example, route) in enumerate(zip(examples, routes, strict=True)):
        _row(page, _HEAD + row * _ROW, example, route, thumbnails)
    pen.text((_MARGIN, page.height - _FOOT), CREDIT, _FAINT, font_size=14)
    return page


def _row(page: Image.Image, top: int, example: Example, route: str, thumbnails: Mapping[str, bytes]) -> None:
    pen = ImageDraw.Draw(page)
    pen.line((_MARGIN, top - 14, page.width - _MARGIN, top - 14), _RULE)
    _tile(page, _MARGIN, top, thumbnails[example.source], example.source, "")
    edit = textwrap.fill(f"“{example.edit}”", 29)
    pen.text((_EDIT_LEFT, top + _TILE_HEIGHT // 2), edit, _INK, anchor="lm", spacing=8, font_size=24)
    pen.text((_EDIT_LEFT, top + _TILE_HEIGHT + 10), textwrap.fill(route, 48), _ACCENT, font_size=16)
    for place, hit in enumerate(example.result.results):
        left = _RESULTS_LEFT + place * (_TILE_WIDTH + _GAP)
        relevance = "" if hit.relevance is None else f", relevance {hit.relevance:.2f}"
        scores = f"similarity {hit.similarity:.2f}{relevance}"
        _tile(page, left, top, thumbnails[hit.id], f"{hit.rank}. {hit.id}", scores)
        if place == 0:
            pen.rectangle((left - 6, top - 6, left + _TILE_WIDTH + 5, top + _TILE_HEIGHT + 5), outline=_ACCENT, width=4)


def _tile(page: Image.Image, left: int, top: int, jpeg: bytes, name: str, scores: str) -> None:
    page.paste(ImageOps.fit(Image.open(BytesIO(jpeg)), (_TILE_WIDTH, _TILE_HEIGHT)), (left, top))
    pen = ImageDraw.Draw(page)
    pen.text((left, top + _TILE_HEIGHT + 10), name, _INK, font_size=17)
    pen.text((left, top + _TILE_HEIGHT + 34), scores, _FAINT, font_size=15)

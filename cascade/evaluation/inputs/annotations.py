"""Reads the public benchmarks' annotations as published, and plain `source,edit,target` tables."""

import ast
import re
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from cascade.search.gates import count_words
from cascade.tables.reading import Row, read_table, squeezed

Benchmark = Literal["WebVid-CoVR", "Dense-WebVid-CoVR", "CoVR-R", "EgoCVR"]

_SOURCE = ("source", "pth1", "video_source", "video_clip_id", "source_video", "source_file", "query_video")
_EDIT = ("edit", "modification_text", "instruction", "modification", "edit_text")
_TARGET = ("target", "targets", "pth2", "video_target", "target_clip_ids", "target1", "target_video", "target_file")
# MSR-VTT has a `video_id` for each `sentence`. Beside a column of edits, these names could mean something else.
_CAPTION, _CAPTIONED = ("sentence", "caption"), ("video_id",)
_NUMBERED_TARGET = re.compile(r"\s*target[ _]?\d+\s*", re.IGNORECASE)
_LIKE_A_SOURCE = re.compile("source|src|reference|video.?id", re.IGNORECASE)
_ENDING = re.compile(r"\.[A-Za-z][A-Za-z0-9]{1,3}$")
_ROUNDED_NUMBER = re.compile(r"\d[.,]\d+E\+\d+", re.IGNORECASE)
_GROUPED_NUMBER = re.compile(r"[1-9]\d{0,2}([,.'\s]\d{3})+")
# CoVR-R keeps both of its parts in one folder, where only the ending tells their numbers apart.
_PART_ENDINGS = {"webvid": ".mp4", "ss2": ".webm"}
# WebVid-CoVR and its dense form have the same columns. Their edits run to about 5 and about 30 words.
_DENSE_WORDS = 15


@dataclass(frozen=True)
class Triplet:
    id: str
    source: str | None
    """None for a search by text alone."""
    edit: str
    targets: tuple[str, ...]
    """Each target is a right answer."""

    @property
    def videos(self) -> tuple[str, ...]:
        return self.targets if self.source is None else (self.source, *self.targets)


@dataclass(frozen=True)
class Annotations:
    triplets: Sequence[Triplet]
    benchmark: Benchmark | None


def read_annotations(file: Path) -> Annotations:
    """Each row is one query. A row with no source is a search by text alone."""
    rows = read_table(file, _EDIT + _CAPTION, _TARGET + _CAPTIONED)
    has_captions = not _any_has(rows, _EDIT) and _any_has(rows, _CAPTION)
    edit = _CAPTION if has_captions else _EDIT
    target = _CAPTIONED if has_captions and not _any_has(rows, _TARGET) else _TARGET
    triplets = [
        Triplet(name, _source(row), row.text(*edit), _targets(row, target))
        for name, row in zip(_query_ids(rows), rows, strict=True)
    ]
    if not any(triplet.source for triplet in triplets):
        _check_no_source_is_overlooked(rows[0], known=(*_SOURCE, *edit, *target))
    return Annotations(triplets, _benchmark(rows[0], triplets))


def _any_has(rows: Sequence[Row], column: Sequence[str]) -> bool:
    return any(row.get(*column) is not None for row in rows)


def _source(row: Row) -> str | None:
    given = row.get(*_SOURCE)
    return None if given is None or not str(given).strip() else _video(row, row.text(*_SOURCE))


def _check_no_source_is_overlooked(row: Row, known: Sequence[str]) -> None:
    """Raises if an unknown column looks like sources. Ignoring it would silently make every query text-only."""
    for name, value in row.values.items():
        if squeezed(name) in map(squeezed, known) or _NUMBERED_TARGET.fullmatch(name):
            continue
        if _LIKE_A_SOURCE.search(name) or (isinstance(value, str) and _ENDING.search(value) and " " not in value):
            raise row.error(f"there is no source column; if {name!r} holds the sources, name it source")


def _query_ids(rows: Sequence[Row]) -> list[str]:
    """Returns the file's own ids if every row has a different one, and otherwise the row numbers."""
    given = [_whole(row.text("id", "index")) for row in rows if row.get("id", "index") not in (None, "")]
    return given if len(set(given)) == len(rows) else [str(number) for number in range(1, len(rows) + 1)]


def _targets(row: Row, column: Sequence[str]) -> tuple[str, ...]:
    cells = [row.get(*column), *(value for name, value in row.values.items() if _NUMBERED_TARGET.fullmatch(name))]
    names = [name for cell in cells if cell not in (None, "") for name in _listed(row, cell)]
    if not names:
        raise row.error("the target is missing")
    return tuple(dict.fromkeys(_video(row, row.as_text(name, "target")) for name in names))


def _listed(row: Row, cell: object) -> Sequence[object]:
    if not isinstance(cell, str) or _GROUPED_NUMBER.fullmatch(cell):
        return cell if isinstance(cell, list) else [cell]
    if cell.startswith("[") and cell.endswith("]"):
        try:
            return list(ast.literal_eval(cell))
        except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
            raise row.error(f'the targets {cell[:40]!r} are not a list such as ["a.mp4", "b.mp4"]') from None
    # "Paris, France.mp4" is one name: the parts of a list all have an ending, or none has.
    for separators in (r"[;|\n,]", r"[;|\n]"):
        parts = [part.strip() for part in re.split(separators, cell) if part.strip()]
        if len({bool(_ENDING.search(part)) for part in parts}) == 1:
            return parts
    return [cell]


def _video(row: Row, name: str) -> str:
    if _ROUNDED_NUMBER.fullmatch(name):
        raise row.error(f"a spreadsheet has rounded the id {name}; format that column as text and enter it again")
    if _GROUPED_NUMBER.fullmatch(name):
        raise row.error(f"write the id {name} without thousands separators, and put semicolons between several ids")
    name = _whole(name).replace("\\", "/").removeprefix("./")
    ending = row.get("video_extension") or _PART_ENDINGS.get(row.group or "")
    return f"{name}.{str(ending).lstrip('.')}" if ending and not _ENDING.search(name) else name


def _whole(name: str) -> str:
    """Removes the ".0" that a data frame appends to a whole-number id."""
    return re.sub(r"^(\d+)\.0+$", r"\1", name)


def _benchmark(row: Row, triplets: Sequence[Triplet]) -> Benchmark | None:
    if row.get("pth1") is not None:
        words = statistics.median(count_words(triplet.edit) for triplet in triplets)
        return "Dense-WebVid-CoVR" if words >= _DENSE_WORDS else "WebVid-CoVR"
    if row.get("video_source") is not None:
        return "CoVR-R"
    return "EgoCVR" if row.get("video_clip_id") is not None else None

"""Reads the public benchmarks' annotations as published, and plain `source,edit,target` tables."""

import ast
import re
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from cascade.files.tables import Row, read_table, squeezed
from cascade.search.gates import count_words

Benchmark = Literal["WebVid-CoVR", "Dense-WebVid-CoVR", "CoVR-R", "EgoCVR"]

_SOURCE = ("source", "pth1", "video_source", "video_clip_id", "source_video", "source_file", "query_video")
_CAPTION = ("sentence", "caption")
_EDIT = ("edit", "modification_text", "instruction", "modification", "edit_text", *_CAPTION)
_TARGET = ("target", "targets", "pth2", "video_target", "target_clip_ids", "target1", "target_video", "target_file")
# MSR-VTT has a `video_id` for each `sentence`. In a table of edits, that name could as well be the source.
_CAPTIONED = ("video_id",)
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
    """Any of them is a right answer."""

    @property
    def videos(self) -> tuple[str, ...]:
        return self.targets if self.source is None else (self.source, *self.targets)


@dataclass(frozen=True)
class Annotations:
    triplets: Sequence[Triplet]
    benchmark: Benchmark | None


def read_annotations(file: Path) -> Annotations:
    """Each row is one query. A row with no source is a search by text alone."""
    rows = read_table(file, _EDIT, _TARGET + _CAPTIONED)
    triplets = [
        Triplet(name, _source(row), row.text(*_EDIT), _targets(row))
        for name, row in zip(_query_ids(rows), rows, strict=True)
    ]
    _check_no_source_is_overlooked(rows, triplets)
    return Annotations(triplets, _benchmark(rows[0], triplets))


def _is_caption(row: Row) -> bool:
    return row.get(*_CAPTION) is not None


def _source(row: Row) -> str | None:
    given = row.get(*_SOURCE)
    return None if given is None or not str(given).strip() else _video(row, row.text(*_SOURCE))


def _check_no_source_is_overlooked(rows: Sequence[Row], triplets: Sequence[Triplet]) -> None:
    """Sources under a name that we do not know would turn every query into a text, with no error."""
    if any(triplet.source for triplet in triplets):
        return
    known = set(map(squeezed, (*_SOURCE, *_EDIT, *_TARGET, *(_CAPTIONED if _is_caption(rows[0]) else ()))))
    for name, value in rows[0].values.items():
        if squeezed(name) in known or _NUMBERED_TARGET.fullmatch(name):
            continue
        if _LIKE_A_SOURCE.search(name) or (isinstance(value, str) and _ENDING.search(value) and " " not in value):
            raise rows[0].error(f"there is no source column; if {name!r} holds the sources, name it source")


def _query_ids(rows: Sequence[Row]) -> list[str]:
    """The file's own ids if every row has a different one; otherwise the rows' numbers."""
    given = [_whole(row.text("id", "index")) for row in rows if row.get("id", "index") not in (None, "")]
    return given if len(set(given)) == len(rows) else [str(number) for number in range(1, len(rows) + 1)]


def _targets(row: Row) -> tuple[str, ...]:
    cells = [row.get(*_TARGET), *(value for name, value in row.values.items() if _NUMBERED_TARGET.fullmatch(name))]
    if _is_caption(row) and not any(cells):
        cells = [row.get(*_CAPTIONED)]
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
    """A data frame saves the id 12 as 12.0."""
    return re.sub(r"^(\d+)\.0+$", r"\1", name)


def _benchmark(row: Row, triplets: Sequence[Triplet]) -> Benchmark | None:
    if row.get("pth1") is not None:
        words = statistics.median(count_words(triplet.edit) for triplet in triplets)
        return "Dense-WebVid-CoVR" if words >= _DENSE_WORDS else "WebVid-CoVR"
    if row.get("video_source") is not None:
        return "CoVR-R"
    return "EgoCVR" if row.get("video_clip_id") is not None else None

"""Reads a table of metadata, and finds the video that each row is about."""

import json
import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path, PurePosixPath
from typing import Any

from cascade.errors import InputError
from cascade.files.discovery import Found
from cascade.files.tables import Row, read_table
from cascade.format.metadata import check_metadata
from cascade.settings.limits import Limits

_ID_COLUMNS = ("id", "video", "video_id", "file", "filename", "path")
# No leading zeros and at most 15 digits: anything else is a code, not a quantity.
_NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,14})(\.[0-9]+)?([eE][+-][0-9]{1,2})?")
_LOCAL_NUMBER = re.compile(r"-?[0-9]+([ ,.'’\u202f][0-9]{3})*(,[0-9]+|\.[0-9]+)?")
_NO_VALUE = re.compile(r"n/?a|nan|null|none|-|#[A-Z/0]+[!?]?", re.IGNORECASE)


def read_metadata(file: Path, videos: Sequence[Found], limits: Limits) -> tuple[dict[str, dict[str, Any]], list[int]]:
    """The metadata by video id, and the lines of the rows that match no video."""
    rows, names = read_table(file, _ID_COLUMNS), _Names(videos)
    is_json = file.suffix.lower() in (".json", ".jsonl", ".ndjson")
    typed = set() if is_json else _typed_columns(rows)
    metadata: dict[str, dict[str, Any]] = {}
    unmatched = []
    for row in rows:
        if not (match := names.match(row)):
            unmatched.append(row.line)
            continue
        column, video = match
        values = {
            key: _typed(value) if key in typed else value
            for key, value in row.values.items()
            if key != column and not (key in typed and _is(_NO_VALUE, value))
        }
        if list(values) == ["metadata"] and isinstance(values["metadata"], dict):
            values = values["metadata"]
        if metadata.setdefault(video, values) != values:
            raise row.error(f"an earlier row gives other metadata for {video!r}")
        try:
            check_metadata(values, limits)
        except InputError as error:
            raise row.error(str(error)) from None
    if videos and not metadata:
        raise InputError(f"no row of {file} names one of the videos, whose ids look like {videos[0].id!r}")
    return metadata, unmatched


class _Names:
    """Finds a video by its id, or failing that, by its path, its file name or its name without the ending."""

    def __init__(self, videos: Sequence[Found]) -> None:
        self._ways: list[dict[str, set[str]]] = [defaultdict(set) for _ in range(6)]
        for video in videos:
            path = PurePosixPath(_plain(video.id))
            spellings = video.id, str(path), _plain(video.place), str(path.parent / path.stem), path.name, path.stem
            for way, spelling in zip(self._ways, spellings, strict=True):
                way[spelling].add(video.id)

    def match(self, row: Row) -> tuple[str, str] | None:
        """The column that names the video, and its id."""
        cells = {
            column: value if isinstance(value, str) else row.as_text(value, column)
            for column, value in row.values.items()
            if column.lower() in _ID_COLUMNS and isinstance(value, str | int | float)
        }
        if not cells:
            raise row.error("the id is missing")
        for way in self._ways:
            for column, name in cells.items():
                found = way.get(name) or way.get(_plain(name)) or way.get(_plain(str(Path(name).absolute())))
                if found and len(found) > 1:
                    raise row.error(f"{name!r} could be any of {', '.join(sorted(found)[:3])}; give the whole id")
                if found:
                    return column, next(iter(found))
        return None


def _plain(name: str) -> str:
    return unicodedata.normalize("NFC", name).replace("\\", "/").removeprefix("./")


def _typed_columns(rows: Sequence[Row]) -> set[str]:
    """CSV has only text. A column becomes numbers, truth values or JSON only if all of its cells do."""
    typed = set()
    for column in {key for row in rows for key in row.values}:
        filled = [row for row in rows if column in row.values and not _is(_NO_VALUE, row.values[column])]
        texts = [row for row in filled if _typed(cell := row.values[column]) is cell]
        if filled and not texts:
            typed.add(column)
        elif texts and column not in _ID_COLUMNS and all(_is_local_number(row.values[column]) for row in texts):
            # As text, it would match no range of numbers. Whether 1,234 is near one or a thousand cannot be told.
            cell = texts[0].values[column]
            raise texts[0].error(f"write the {column} {cell!r} as in 1234.5, or use JSON if it is meant as text")
    return typed


def _is_local_number(cell: Any) -> bool:
    return _is(_LOCAL_NUMBER, cell) and not cell.lstrip("-").replace(".", "", 1).isdigit()


def _is(pattern: re.Pattern[str], cell: Any) -> bool:
    return isinstance(cell, str) and pattern.fullmatch(cell) is not None


def _typed(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    if cell.lower() in ("true", "false"):
        return cell.lower() == "true"
    try:
        return json.loads(cell) if _NUMBER.fullmatch(cell) or cell.startswith(("[", "{")) else cell
    except (ValueError, RecursionError):
        return cell

"""Reads a table of queries. Its columns are the fields of `Query`, a source file, and a name for each row."""

import json
import re
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cache
from os.path import expanduser, isfile
from pathlib import Path
from typing import Any, cast

from cascade.errors import InputError
from cascade.queries import ID_LISTS, Query
from cascade.tables import numbers
from cascade.tables.reading import Row, read_table, squeezed
from cascade.tables.writing import unguarded
from covrage.arguments import QueryFields, query_of
from covrage.batch import Search
from covrage.export.times import read_time
from serve.cli.common import print_warnings, read_json

# Each column's names, of which a table's first is used. `source` is a file if there is one, and otherwise an id.
_NAMES: dict[str, tuple[str, ...]] = {
    **{field: (field,) for field in Query.model_fields},
    "edit": ("edit", "text", "query", "caption", "prompt", "modification_text", "instruction"),
    "video": ("video", "file", "path"),
    "video_url": ("video_url",),
    "source": ("source",),
    "name": ("query_id", "qid", "name", "id"),
}
_SOURCES = ("video_id", "video", "video_url", "source")
# A table must have one of these.
_QUERY_COLUMNS = [name for column in ("edit", *_SOURCES, "like", "said") for name in _NAMES[column]]


@dataclass(frozen=True)
class QueryRow:
    name: str | int
    """What the table calls the query, or else its number, counted from 1."""
    search: Search | InputError
    place: str = ""
    """The file and line that it came from."""


def read_queries(file: Path, defaults: Search) -> list[QueryRow]:
    """Returns each row's search, or why it has none. `defaults` stands in for empty cells and missing columns."""
    rows = read_table(file, _QUERY_COLUMNS, lists=ID_LISTS, keep_bad_rows=True)
    headings = _headings(file, dict.fromkeys(heading for row in rows for heading in row.values))
    queries = []
    for number, row in enumerate(rows, 1):
        cells = {column: cell for column, heading in headings.items() if (cell := row.get(heading)) not in (None, "")}
        name = str(number) if "name" in headings else number
        search: Search | InputError
        place = f"{file}, line {row.line}"
        try:
            if "name" in cells:
                name = _text(row, "name", cells.pop("name"))
            search = _search(row, cells, defaults)
        except InputError as error:
            search = InputError(str(error).removeprefix(f"{place}: "))
        queries.append(QueryRow(name, search, place))
    if repeated := [name for name, count in Counter(query.name for query in queries).items() if count > 1]:
        print_warnings([f"{file}: several queries have the same name, such as {repeated[0]!r}"])
    return queries


def _headings(file: Path, present: Iterable[str]) -> dict[str, str]:
    """Returns the table's heading for each column that it has, and warns of those that are not used."""
    left = {squeezed(heading): heading for heading in present}
    found = {}
    for column, names in _NAMES.items():
        if name := next((name for name in map(squeezed, names) if name in left), None):
            found[column] = left.pop(name)
    # Beside another column with the text, `query` can only be the query's name.
    if "query" in left and "name" not in found:
        found["name"] = left.pop("query")
    if squeezed(found.get("name", "")) == "id" and found.keys().isdisjoint(_SOURCES):
        print_warnings([f"{file}: the column id names each query; if it holds their sources, call it video_id"])
    for heading in left.values():
        close = get_close_matches(heading.lower(), _NAMES.keys() - found.keys(), 1, cutoff=0.75)
        advice = f"; did you mean {close[0]}?" if close else ""
        print_warnings([f"{file}: the column {heading[:80]!r} is not used{advice}"])
    return found


def _search(row: Row, cells: dict[str, Any], defaults: Search) -> Search:
    if row.problem:
        raise InputError(row.problem)
    fields = {column: _value(row, column, cell) for column, cell in cells.items()}
    if len(sources := [column for column in _SOURCES if column in fields]) > 1:
        raise InputError(f"a search takes one source, and this row has both {sources[0]} and {sources[1]}")
    if source := fields.pop("source", None):
        fields["video" if isfile(_file(row, source)) else "video_id"] = source  # noqa: PTH113 - it never raises
    video, url, query = defaults.video, fields.pop("video_url", None), defaults.query
    if sources:
        video = _file(row, fields.pop("video")) if "video" in fields else None
        query = query.model_copy(update={"video_id": None})
    return Search(query_of(query, cast(QueryFields, fields)), video, url)


def _file(row: Row, name: str) -> Path:
    """A relative path starts from the table's folder, unless the file is only in the current one."""
    given = Path(expanduser(name))  # noqa: PTH111 - it never raises
    beside = row.file.parent / given
    return given if isfile(given) and not isfile(beside) else beside  # noqa: PTH113


def _value(row: Row, column: str, cell: Any) -> Any:
    kind = _types().get(column, "string")
    if kind == "string":
        text = _text(row, column, cell)
        return text.lower() if column in ("policy", "group") else text
    if kind == "array":
        return [_text(row, column, item) for item in _items(cell)]
    if not isinstance(cell, str):
        return cell
    if kind == "object":
        return read_json(cell, column)
    readings = numbers.readings(cell)
    if not readings:
        return read_time(cell, column) if column in ("start", "end") else cell
    if kind == "integer":
        # No count has a fraction, so 1.000 and 1,000 are both a thousand.
        return max(readings.values(), key=lambda number: (isinstance(number, int), number))
    return readings.get("," if row.separator == ";" else ".", next(iter(readings.values())))


def _text(row: Row, column: str, cell: Any) -> str:
    text = row.as_text(cell, column)
    return text if row.is_json else unguarded(text)


def _items(cell: Any) -> list[Any]:
    """A list is a JSON array, or ids between semicolons, bars or line breaks. A clip's id has a comma of its own."""
    if not isinstance(cell, str):
        return cell if isinstance(cell, list) else [cell]
    # pandas writes a list as Python does, with single quotes.
    for text in (cell, cell.replace("'", '"')) if cell.startswith("[") else ():
        with suppress(ValueError, RecursionError):
            return list(json.loads(text))
    return [item for item in re.split(r"[;|\n]", cell) if item.strip()]


@cache
def _types() -> dict[str, str]:
    """Returns the JSON type of each field of `Query`."""
    fields = Query.model_json_schema()["properties"]
    return {name: field.get("anyOf", [field])[0].get("type", "string") for name, field in fields.items()}

"""Tables as people save them: CSV and its kin, workbooks, JSON and JSON Lines."""

import csv
import io
import json
import logging
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import chain, islice, product, repeat
from pathlib import Path
from typing import Any

from cascade.common.textfiles import decode, read_bytes, strict_json, unfenced
from cascade.errors import InputError
from cascade.tables import workbooks

log = logging.getLogger(__name__)

Names = Sequence[str]
"""The names that one column may go by, in lower case. Spaces, hyphens and underscores in them do not count."""

_SEPARATORS = ",;\t|"
_HEADER_LINES = 50
_JSON_DEPTH = 100
_JSON_LINES = (".jsonl", ".ndjson")
_AVID_DATA = re.compile(r"\A(Heading\s+FIELD_DELIM\b(?:.*\n){1,50}?)Data\t*$", re.MULTILINE)
_JSON_START = re.compile(r"(?:\s|//.*\n)*+(?:\{|\[\s*[\[{\]])")
_STRING_OR_BRACKET = re.compile(r'"(?:[^"\\]|\\.)*"|[][{}\n]')


@dataclass(frozen=True)
class Row:
    file: Path
    line: int
    values: dict[str, Any]
    """For a CSV row, the non-empty cells, trimmed and under lower-case names. For a JSON row, the object itself."""
    group: str | None = None
    """The name of the JSON array that holds the row."""
    is_json: bool = False
    separator: str = ""
    problem: str | None = None
    """Why the cells cannot be trusted. Only `keep_bad_rows` gives such a row."""

    def get(self, *names: str) -> Any:
        """The value under the first of these names that the row has, in any letter case."""
        found = {squeezed(name): value for name, value in self.values.items()}
        return next((found[name] for name in map(squeezed, names) if found.get(name) is not None), None)

    def text(self, *names: str) -> str:
        """Like `get`, but returns text and raises if the value is missing. A number becomes its digits."""
        return self.as_text(self.get(*names), names[0])

    def as_text(self, value: Any, what: str) -> str:
        if isinstance(value, float) and value.is_integer():
            value = int(value)
        if isinstance(value, bool | list | dict):
            raise self.error(f"the {what} must be text or a number, not {json.dumps(value)[:40]}")
        if value is None or not (text := _tidy(str(value))):
            raise self.error(f"the {what} is missing")
        if any("\ud800" <= character <= "\udfff" for character in text):
            raise self.error(f"the {what} holds half of a surrogate pair, which is not a character")
        return text

    def error(self, cause: str) -> InputError:
        return _error(self.file, self.line, cause)


def read_table(file: Path, *required: Names, lists: Names = (), keep_bad_rows: bool = False) -> list[Row]:
    """Returns the rows, and raises if there are none. The `required` columns tell the header from a title above it.

    JSON rows may be in an array, one a line, in named arrays, under their ids, which then become `id`, or by column.
    `lists` names the columns whose cells are lists, so that such a cell is not taken for a whole column.
    """
    data = read_bytes(file)
    if data.startswith(workbooks.SIGNATURES):
        found = _sheet_rows(file, data, required)
    elif not (text := unfenced(decode(file, data))).strip():
        raise InputError(f"{file} is empty")
    elif keep_bad_rows and file.suffix.lower() in _JSON_LINES:
        found = _json_lines(file, strict_json(text), required, lists)
    elif _JSON_START.match(text) or file.suffix.lower() in (".json", *_JSON_LINES):
        found = _json_rows(file, strict_json(text), required, lists)
    else:
        found = _separated_rows(file, text, required)
    rows = []
    for row in found:
        if row.problem and not keep_bad_rows:
            raise row.error(row.problem)
        rows.append(row)
    if not rows:
        raise InputError(f"{file} has no rows")
    return rows


@lru_cache(4096)
def squeezed(name: str) -> str:
    """Normalises a column name, so that `File Name`, `FileName` and `file_name` are equal."""
    return re.sub(r"[\s_-]", "", _name(name))


def _separated_rows(file: Path, text: str, required: Sequence[Names]) -> Iterator[Row]:
    # An Avid log has a line "Data" below its header, and no quoting.
    text, is_avid = _AVID_DATA.subn(r"\1", text, count=1)
    lines = text.split("\n")

    def merit(choice: tuple[int, str]) -> tuple[int, int]:
        line = lines[choice[0]][:10_000]
        return _merit(next(csv.reader([line], delimiter=choice[1], skipinitialspace=True)), required)

    start, separator = max(product(range(len(lines[:_HEADER_LINES])), _SEPARATORS), key=merit)
    # Below a header of one column, each line is one cell, commas and all. No text has a NUL to split at.
    delimiter = separator if separator in lines[start] else "\0"
    records = _records(file, "\n".join(lines[start:]), delimiter, start, quoted=not is_avid)
    return _rows(file, records, required, separator)


def _sheet_rows(file: Path, data: bytes, required: Sequence[Names]) -> Iterator[Row]:
    """Yields the rows of the sheet whose header fits the required columns best, and warns of others that fit."""
    sheets = {name: rows for name, rows in workbooks.read_sheets(file, data).items() if rows}
    merits = {name: [_merit(row, required) for row in rows[:_HEADER_LINES]] for name, rows in sheets.items()}
    # A cover sheet may have a cell "Name", but hardly a row of several.
    fits = {name: max((found, min(cells, 2)) for found, cells in merits[name]) for name in sheets}
    names = [name for name in sheets if fits[name] == max(fits.values())]
    if not names:
        return
    name = max(names, key=lambda name: max(merits[name]) > (len(required), 2))
    start = merits[name].index(max(merits[name]))
    yield from _rows(file, enumerate(sheets[name][start:], start + 1), required, "")
    if others := [other for other in names if other != name]:
        log.warning("%s: only the sheet %r is read, not %s", file, name, ", ".join(map(repr, others)))


def _rows(
    file: Path, records: Iterator[tuple[int, list[str]]], required: Sequence[Names], separator: str
) -> Iterator[Row]:
    start, names = next(records)
    header = [_name(cell) for cell in names]
    _check_header(file, start, header, required)
    # Data frames are saved with their row numbers in a first column that has no name.
    first = next(place for place, name in enumerate([*header, "end"]) if name)
    for line, cells in records:
        if [_name(cell) for cell in cells] == header:
            continue
        named = zip(chain(header, repeat("")), map(_tidy, cells), strict=False)
        filled = [(name, cell) for name, cell in islice(named, first, None) if cell]
        if stray := next((cell for name, cell in filled if not name), None):
            advice = f"put text that holds {separator!r} in double quotes" if separator else "give it one"
            yield Row(file, line, {}, problem=f"{stray[:40]!r} is in a column with no name; {advice}")
        elif filled:
            yield Row(file, line, dict(filled), separator=separator)


def _merit(cells: Sequence[str], required: Sequence[Names]) -> tuple[int, int]:
    """Scores a line as the header: first by its required columns, then by its number of distinct cells."""
    names = {_name(cell) for cell in cells} - {""}
    return sum(_has(names, column) for column in required), len(names)


def _has(names: Iterable[str], column: Names) -> bool:
    return not set(map(squeezed, names)).isdisjoint(map(squeezed, column))


def _check_header(file: Path, line: int, header: Sequence[str], required: Sequence[Names]) -> None:
    missing = [column for column in required if not _has(header, column)]
    if missing and len(missing) == len(required):
        wanted = ", ".join(column[0] for column in required)
        raise InputError(
            f"{file} has no header in its first {_HEADER_LINES} lines; one must name the columns: {wanted}"
        )
    if missing:
        first, *others = missing[0]
        also = f" (or {', '.join(others)})" if others else ""
        raise _error(file, line, f"there is no {first} column{also}, only {', '.join(filter(None, header))}")
    if twice := next((name for name, count in Counter(header).items() if name and count > 1), None):
        raise _error(file, line, f"two columns are named {twice!r}")


def _records(file: Path, text: str, separator: str, skipped: int, *, quoted: bool) -> Iterator[tuple[int, list[str]]]:
    quote = '"' if quoted else None
    reader = csv.reader(io.StringIO(text), delimiter=separator, quotechar=quote, skipinitialspace=True, strict=True)
    line = skipped + 1
    try:
        for cells in reader:
            yield line, cells
            line = skipped + reader.line_num + 1
    except csv.Error as error:
        raise _error(file, line, f'a double quote is not closed, or not doubled ("") inside a text: {error}') from None


def _json_lines(file: Path, text: str, required: Sequence[Names], lists: Names) -> Iterator[Row]:
    """Like `_json_rows`, but if each row has a line of its own, one that is not JSON spoils no other."""
    try:
        yield from list(_json_rows(file, text, required, lists))
    except InputError:
        lines = {number: line for number, line in enumerate(text.split("\n"), 1) if line.strip()}
        if lines.get(min(lines, default=0), "").strip() in ("[", "{"):
            raise
        for number, line in lines.items():
            try:
                yield from [replace(row, line=number) for row in _json_rows(file, line, required, lists)]
            except InputError as error:
                yield Row(file, number, {}, problem=str(error).removeprefix(str(_error(file, 1, ""))))


def _json_rows(file: Path, text: str, required: Sequence[Names], lists: Names) -> Iterator[Row]:
    objects: list[dict[str, Any]] = []

    def keep(found: dict[str, Any]) -> dict[str, Any]:
        objects.append(found)
        return found

    values = list(_json_values(file, text, json.JSONDecoder(object_hook=keep, parse_constant=_nan_as_null)))
    lines = {id(found): line for found, line in zip(objects, _opening_lines(file, text), strict=True)}
    wanted = [name for column in required for name in column if name not in lists]

    def rows(value: Any, line: int, key: str | None = None, group: str | None = None) -> Iterator[Row]:
        if isinstance(value, list):
            for item in value:
                yield from rows(item, line, group=key)
            return
        if not isinstance(value, dict):
            yield Row(file, line, {}, problem=f"a row must be a JSON object, not {json.dumps(value)[:40]}")
            return
        line = lines.get(id(value), line)
        has_only_lists = _has(value, lists) and not _has(value, wanted)
        if key is None and not has_only_lists and (parts := _parts(value, wanted)) is not None:
            for name, inner in parts.items():
                yield from rows(inner, line, name)
        else:
            named = key is None or "id" in map(_name, value)
            yield Row(file, line, value if named else {"id": key, **value}, group, is_json=True)

    for line, value in values:
        yield from rows(value, line)


def _parts(value: dict[str, Any], wanted: Names) -> dict[str, Any] | None:
    """The rows and lists of rows in an object, or None if it is a row itself."""
    # pandas saves a data frame by column, or with `columns` and `data` apart.
    columns, data = value.get("columns"), value.get("data")
    if _is_list_of(str, columns) and _is_list_of(list, data):
        return {"": [dict(zip(value["columns"], cells, strict=False)) for cells in value["data"]]}
    if all(isinstance(inner, list | dict) for inner in value.values()):
        by_place = {k: v if isinstance(v, dict) else {str(n): c for n, c in enumerate(v)} for k, v in value.items()}
        ids = next((cells for name, cells in by_place.items() if _has([name], wanted)), None)
        if not ids or not all(place.isdecimal() and not isinstance(cell, dict) for place, cell in ids.items()):
            return value
        rows: dict[str, dict[str, Any]] = {place: {} for place in ids}
        for name, cells in by_place.items():
            for place in cells.keys() & rows.keys():
                rows[place][name] = cells[place]
        return {"": list(rows.values())}
    if _has(value, wanted):
        return None
    # Otherwise the rows are in lists, beside other keys such as a version.
    return {name: inner for name, inner in value.items() if _is_list_of(dict, inner)} or None


def _is_list_of(kind: type, value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(item, kind) for item in value)


def _json_values(file: Path, text: str, decoder: json.JSONDecoder) -> Iterator[tuple[int, Any]]:
    """Each value at the top level, with the line that it starts on."""
    line, start, end, filled = 1, 0, 0, re.compile(r"\S")
    while found := filled.search(text, end):
        line, start = line + text.count("\n", start, found.start()), found.start()
        try:
            value, end = decoder.raw_decode(text, start)
        except json.JSONDecodeError as error:
            cause = f"this is not JSON ({error.msg} at {text[error.pos : error.pos + 20]!r})"
            raise _error(file, error.lineno, cause) from None
        except (ValueError, RecursionError) as error:
            raise _error(file, line, f"this JSON cannot be read: {error}") from None
        yield line, value


def _opening_lines(file: Path, text: str) -> Iterator[int]:
    """The line on which each JSON object opens, in the order in which they close."""
    line, opened = 1, []
    for token in _STRING_OR_BRACKET.findall(text):
        if token == "\n":
            line += 1
        elif token in ("{", "["):
            opened.append(line)
            if len(opened) > _JSON_DEPTH:
                raise _error(file, line, f"this JSON is nested more than {_JSON_DEPTH} deep")
        elif token == "]":
            opened.pop()
        elif token == "}":
            yield opened.pop()


def _nan_as_null(constant: str) -> None:
    # Data frames write an empty cell as NaN.
    if not math.isnan(float(constant)):
        raise ValueError(f"{constant} is not a JSON number")


def _name(cell: str) -> str:
    return _tidy(cell).lower()


def _tidy(cell: str) -> str:
    return unicodedata.normalize("NFC", cell).replace("\xa0", " ").strip()


def _error(file: Path, line: int, cause: str) -> InputError:
    return InputError(f"{file}, line {line}: {cause}")

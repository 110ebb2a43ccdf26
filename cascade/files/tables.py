"""Tables as people save them: CSV and its kin, JSON and JSON Lines."""

import csv
import io
import json
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path
from typing import Any

from cascade.common.textfiles import read_text, replacing
from cascade.errors import InputError

Names = Sequence[str]
"""The names that one column may go by, in lower case."""

_SEPARATORS = ",;\t|"
_HEADER_LINES = 50
_JSON_DEPTH = 100
_FENCE = re.compile(r"\A(\s*)```\w*(\n.*\n)```\s*\Z", re.DOTALL)
_JSON_START = re.compile(r"\s*(?:\{|\[\s*[\[{\]])")
_STRING_OR_BRACKET = re.compile(r'"(?:[^"\\]|\\.)*"|[][{}\n]')
# A spreadsheet would run the first kind as a formula, and turn the second into a number or a date.
_NOT_KEPT_AS_TEXT = re.compile(r"\s*[=+\-@＝＋－＠].*|[\t\r\n].*|[\d\s.,:/%eE+\-]*\d%?", re.DOTALL)


@dataclass(frozen=True)
class Row:
    file: Path
    line: int
    values: dict[str, Any]
    """Of a CSV row, the trimmed cells that are not empty, under lower-case names. Of a JSON row, what it holds."""
    group: str | None = None
    """The name of the JSON array that holds the row."""

    def get(self, *names: str) -> Any:
        """The value under the first of these names that the row has, in any letter case."""
        found = {_name(name): value for name, value in self.values.items()}
        return next((found[name] for name in names if found.get(name) is not None), None)

    def text(self, *names: str) -> str:
        """As `get`, for a value that must be there. A number becomes its digits."""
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


def read_table(file: Path, *required: Names) -> list[Row]:
    """The rows, of which there is at least one. The `required` columns also tell the header from a title above it.

    JSON rows may be in an array, one a line, in named arrays, or under their ids, which then become `id`.
    """
    text = _FENCE.sub(r"\1\2", read_text(file))
    is_json = _JSON_START.match(text) or file.suffix.lower() in (".json", ".jsonl", ".ndjson")
    rows = list((_json_rows if is_json else _separated_rows)(file, text, required)) if text.strip() else []
    if not rows:
        raise InputError(f"{file} has no rows" if text.strip() else f"{file} is empty")
    return rows


def write_table(file: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """CSV for a spreadsheet. Text that it would take for a formula, a number or a date gets a leading apostrophe."""
    with replacing(file, "utf-8-sig") as stream:
        # With every text in quotes, a spreadsheet that splits at semicolons cannot start a cell inside one.
        writer = csv.writer(stream, quoting=csv.QUOTE_NONNUMERIC)
        for row in (header, *rows):
            writer.writerow(f"'{c}" if isinstance(c, str) and _NOT_KEPT_AS_TEXT.fullmatch(c) else c for c in row)


def _separated_rows(file: Path, text: str, required: Sequence[Names]) -> Iterator[Row]:
    lines = text.split("\n")
    start, separator = _find_header(lines[:_HEADER_LINES], required)
    records = _records(file, "\n".join(lines[start:]), separator, start)
    header = [_name(cell) for cell in next(records)[1]]
    _check_header(file, start + 1, header, required)
    # Data frames are saved with their row numbers in a first column that has no name.
    first = next(place for place, name in enumerate([*header, "end"]) if name)
    for line, cells in records:
        if [_name(cell) for cell in cells] == header:
            continue
        filled = [(name, cell) for name, cell in zip_longest(header[first:], map(_tidy, cells[first:])) if cell]
        if stray := next((cell for name, cell in filled if not name), None):
            cause = f"{stray[:40]!r} is in a column with no name; put text that holds {separator!r} in double quotes"
            raise _error(file, line, cause)
        if filled:
            yield Row(file, line, dict(filled))


def _find_header(lines: Sequence[str], required: Sequence[Names]) -> tuple[int, str]:
    """The first line and separator that give the most required columns, and then the most cells."""

    def merit(choice: tuple[int, str]) -> tuple[int, int]:
        cells = next(csv.reader([lines[choice[0]][:10_000]], delimiter=choice[1], skipinitialspace=True))
        names = {_name(cell) for cell in cells} - {""}
        return sum(not names.isdisjoint(column) for column in required), len(names)

    return max(((place, separator) for place in range(len(lines)) for separator in _SEPARATORS), key=merit)


def _check_header(file: Path, line: int, header: Sequence[str], required: Sequence[Names]) -> None:
    missing = [column for column in required if set(header).isdisjoint(column)]
    if missing and len(missing) == len(required):
        wanted = ", ".join(column[0] for column in required)
        raise InputError(
            f"{file} has no header in its first {_HEADER_LINES} lines; one must name the columns: {wanted}"
        )
    if missing:
        first, *others = missing[0]
        also = f" (or {', '.join(others)})" if others else ""
        raise _error(file, line, f"there is no {first} column{also}, only {', '.join(filter(None, header))}")
    if twice := next((name for name in header if name and header.count(name) > 1), None):
        raise _error(file, line, f"two columns are named {twice!r}")


def _records(file: Path, text: str, separator: str, skipped: int) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True)
    line = skipped + 1
    try:
        for cells in reader:
            yield line, cells
            line = skipped + reader.line_num + 1
    except csv.Error as error:
        raise _error(file, line, f'a double quote is not closed, or not doubled ("") inside a text: {error}') from None


def _json_rows(file: Path, text: str, required: Sequence[Names]) -> Iterator[Row]:
    objects: list[dict[str, Any]] = []

    def keep(found: dict[str, Any]) -> dict[str, Any]:
        objects.append(found)
        return found

    values = list(_json_values(file, text, json.JSONDecoder(object_hook=keep, parse_constant=_nan_as_null)))
    lines = {id(found): line for found, line in zip(objects, _opening_lines(file, text), strict=True)}
    wanted = {name for column in required for name in column}

    def rows(value: Any, line: int, key: str | None = None, group: str | None = None) -> Iterator[Row]:
        if isinstance(value, list):
            for item in value:
                yield from rows(item, line, group=key)
            return
        if not isinstance(value, dict):
            raise _error(file, line, f"a row must be a JSON object, not {json.dumps(value)[:40]}")
        line, names = lines[id(value)], set(map(_name, value))
        if key is None and names.isdisjoint(wanted) and all(isinstance(v, list | dict) for v in value.values()):
            for name, inner in value.items():
                yield from rows(inner, line, name)
        else:
            yield Row(file, line, value if key is None or "id" in names else {"id": key, **value}, group)

    for line, value in values:
        yield from rows(value, line)


def _json_values(file: Path, text: str, decoder: json.JSONDecoder) -> Iterator[tuple[int, Any]]:
    """Each value at the top level, with the line that it starts on."""
    line, start, end, filled = 1, 0, 0, re.compile(r"\S")
    while found := filled.search(text, end):
        line, start = line + text.count("\n", start, found.start()), found.start()
        try:
            value, end = decoder.raw_decode(text, start)
        except json.JSONDecodeError as error:
            cause = f"this is not JSON ({error.msg} at {text[error.pos : error.pos + 20]!r})"
            raise _error(file, error.lineno, f"{cause}; JSON allows no comments and no trailing commas") from None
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

"""Writes a table as CSV, JSON Lines or Parquet: row by row, and whole or not at all."""

import csv
import json
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

from cascade.common.textfiles import replacing
from cascade.errors import InputError

AddRow = Callable[[Sequence[Any]], object]
Columns = Mapping[str, type]
"""Each column's name and type. Only JSON Lines holds a list or a dict as such; the others hold it as JSON text."""

_ROW_GROUP = 5000
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}"
_DIGITS = r"(?=.*\d)[\d\s.,:/%e+\-()$€£¥]+"
_NOT_KEPT_AS_TEXT = re.compile(
    "|".join(
        (
            # A spreadsheet would run these as formulas.
            r"\s*[=+\-@＝＋－＠].*|[\t\r\n].*",
            # It would turn these into numbers, times, dates, truth values and errors.
            rf"{_DIGITS}(?:[ap]m?)?|(?=.*\d)[\d\s./-]*{_MONTH}[\d\s.,/-]*|\s*(?:true|false)\s*|#[a-z/0]+[!?]?",
            # With this, a program gets any text back exactly by removing one leading apostrophe.
            r"'.*",
        )
    ),
    re.DOTALL | re.IGNORECASE,
)


def write_table(file: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """CSV for a spreadsheet. Text that it would take for a formula, a number or a date gets a leading apostrophe."""
    with _csv(file, header) as add:
        for row in rows:
            add(row)


def unguarded(cell: str) -> str:
    """Returns a CSV cell without the apostrophe that `write_table` would have put before its text."""
    return cell[1:] if cell.startswith("'") and _NOT_KEPT_AS_TEXT.fullmatch(cell[1:]) else cell


def check_format(file: Path) -> None:
    if file.suffix.lower() not in _WRITERS:
        raise InputError(f"a table is written to a file that ends in .csv, .jsonl or .parquet, not to {file}")


def table_writer(file: Path, columns: Columns) -> AbstractContextManager[AddRow]:
    """The file's ending chooses the format. It replaces a file of that name only once the block has succeeded."""
    check_format(file)
    return _WRITERS[file.suffix.lower()](file, columns)


@contextmanager
def _csv(file: Path, columns: Iterable[str]) -> Iterator[AddRow]:
    with replacing(file, "utf-8-sig") as stream:
        # With every text in quotes, a spreadsheet that splits at semicolons cannot start a cell inside one.
        writer = csv.writer(stream, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow(map(_guarded, columns))
        yield lambda row: writer.writerow(_guarded(_flat(cell)) for cell in row)


@contextmanager
def _json_lines(file: Path, columns: Columns) -> Iterator[AddRow]:
    with replacing(file) as stream:
        # The lines are ASCII, because many readers also break lines at U+0085 and U+2028.
        yield lambda row: stream.write(json.dumps(dict(zip(columns, row, strict=True))) + "\n")


@contextmanager
def _parquet(file: Path, columns: Columns) -> Iterator[AddRow]:
    import pyarrow as pa
    import pyarrow.parquet as pq

    types = {int: pa.int64(), float: pa.float64(), bool: pa.bool_()}
    schema = pa.schema({name: types.get(kind, pa.string()) for name, kind in columns.items()})
    waiting: list[dict[str, Any]] = []

    def flush() -> None:
        writer.write_table(pa.Table.from_pylist(waiting, schema))
        waiting.clear()

    def add(row: Sequence[Any]) -> None:
        if len(waiting) == _ROW_GROUP:
            flush()
        waiting.append(dict(zip(columns, map(_flat, row), strict=True)))

    with replacing(file) as stream, pq.ParquetWriter(stream.buffer, schema) as writer:
        yield add
        flush()


def _flat(cell: object) -> object:
    return json.dumps(cell, ensure_ascii=False) if isinstance(cell, list | dict) else cell


def _guarded(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and _NOT_KEPT_AS_TEXT.fullmatch(cell) else cell


_WRITERS: dict[str, Callable[[Path, Columns], AbstractContextManager[AddRow]]] = {
    ".csv": _csv,
    ".jsonl": _json_lines,
    ".parquet": _parquet,
}

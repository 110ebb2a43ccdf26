"""Infers the types of a table's cells. Where one cell is ambiguous, the rest of its column decides."""

import json
import logging
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from cascade.errors import InputError
from cascade.tables import dates, numbers
from cascade.tables.reading import Row

log = logging.getLogger(__name__)

_NO_VALUE = re.compile(r"n/?a|nan|nat|null|none|-|#[A-Z/0]+[!?]?|0000[-:]00[-:]00[ 0:]*", re.IGNORECASE)
_CODE = re.compile(r"(?=.*\d)\w[\w.,/-]*")
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d:\d\d)?)?", re.ASCII)
# What a column's name says of its cells.
_DATES = re.compile(r"(?<!up)date(?!n)|datum|fecha|stamp|created|modified|recorded|[ _](on|at)$|^day$|日期|日付|дата")
_LABELS = re.compile(r"(^|[ _/])(s[cz]ene|shot|take|slate|version|episode|chapter|reel|title|name|id|code)s?[ _#no.]*$")
_QUANTITIES = re.compile(r"fps|rat(e|ing|io)|duration|length|second|price|cost|amount|score|size|speed|^l(at|on)")
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
# Parsing a column stops after about this many texts fail, as it is then prose.
_PATIENCE = 200
_SERIALS = range(20_000, 60_000)


@dataclass(frozen=True)
class Conventions:
    """The date order and decimal mark of the table's locale, where they are known."""

    order: str | None = None
    decimal: str | None = None

    @classmethod
    def of(cls, locale: str | None) -> "Conventions":
        if locale is None:
            return cls()
        from babel import Locale, UnknownLocaleError
        from babel.numbers import get_decimal_symbol

        try:
            known = Locale.parse(locale.replace("-", "_"))
        except (UnknownLocaleError, ValueError):
            raise InputError(f"the locale {locale!r} is unknown; name one as in en_US, en_GB or de_DE") from None
        order = "".join(dict.fromkeys(re.findall("[dmy]", known.date_formats["short"].pattern.lower())))
        return cls(order, get_decimal_symbol(known))


@dataclass
class _Column:
    name: str
    cells: list[tuple[Row, dict[str, Any], str]] = field(default_factory=list)
    """Each cell's row, the object that holds it, and its key there."""

    @cached_property
    def texts(self) -> dict[str, Row]:
        """Each text that is a value, with the first row that has it."""
        texts: dict[str, Row] = {}
        for row, holder, key in self.cells:
            if holder[key].strip() and not _NO_VALUE.fullmatch(holder[key]):
                texts.setdefault(holder[key], row)
        return texts

    @cached_property
    def dates(self) -> dict[str, dict[str, str]]:
        return self._most(lambda text: dates.readings(text, named=self.is_named(_DATES)))

    @cached_property
    def numbers(self) -> dict[str, dict[str, int | float]]:
        return self._most(numbers.readings)

    @cached_property
    def orders(self) -> set[str]:
        """The orders of day, month and year in which all of its dates exist."""
        return set(dates.ORDERS).intersection(*(found for found in self.dates.values() if "" not in found))

    @cached_property
    def marks(self) -> set[str]:
        """The decimal marks with which all of its numbers can be read."""
        return {".", ","}.intersection(*self.numbers.values())

    def is_named(self, pattern: re.Pattern[str]) -> bool:
        return pattern.search(self.name.lower()) is not None

    def replace(self, values: Mapping[str, Any], strays: str = "") -> None:
        """Replaces texts by `values`, and drops "no value" cells. Other texts get `strays` added to their key."""
        for row, holder, key in self.cells:
            if (text := holder[key]) in values:
                holder[key] = values[text]
            elif text not in self.texts:
                if not row.is_json:
                    del holder[key]
            elif key + strays not in holder:
                holder[key + strays] = holder.pop(key)

    def say(self, text: str, remark: str) -> None:
        log.warning("%s", self.texts[text].error(f"{text[:40]!r} in the column {self.name[:80]!r} {remark}"))

    def say_strays(self, values: Mapping[str, Any], remark: str) -> None:
        if strays := [text for text in self.texts if text not in values]:
            self.say(strays[0], remark + (f"; so are {len(strays) - 1} other texts" if strays[1:] else ""))

    def _most(self, read: Callable[[str], dict[str, Any]]) -> dict[str, dict[str, Any]]:
        """Parses each distinct text. Returns nothing unless half of the texts or half of the cells can be parsed."""
        found: dict[str, dict[str, Any]] = {}
        for tried, text in enumerate(self.texts):
            if readings := read(text):
                found[text] = readings
            elif tried > 2 * len(found) + _PATIENCE:
                return {}
        cells = Counter(holder[key] in found for _, holder, key in self.cells if holder[key] in self.texts)
        return found if 2 * len(found) >= len(self.texts) or cells[True] >= cells[False] else {}


def give_types(rows: Sequence[Row], conventions: Conventions) -> None:
    """Converts the rows' cells in place, and logs every assumption. In JSON, which has types, only dates change."""
    by_name: dict[str, _Column] = {}
    with_numbers = set()
    for row in rows:
        for name, holder, key in _cells(row.values, ""):
            if isinstance(holder[key], str):
                (by_name.get(name) or by_name.setdefault(name, _Column(name))).cells.append((row, holder, key))
            elif type(holder[key]) in (int, float):
                with_numbers.add(name)
    columns = [column for column in by_name.values() if column.texts]
    order = _agreed(column.orders for column in columns if column.dates)
    mark = _agreed(column.marks for column in columns if column.numbers and not _is_label(column))
    for column in columns:
        if column.dates:
            _as_dates(column, conventions.order, order)
        elif column.name in with_numbers:
            column.say_strays({}, "is text among numbers, and no range of numbers matches it")
        elif not rows[0].is_json and not _as_json(column) and column.numbers:
            _as_numbers(column, conventions.decimal, mark, rows[0].separator)


def _cells(holder: dict[str, Any], prefix: str) -> Iterator[tuple[str, dict[str, Any], str]]:
    for key, value in holder.items():
        yield prefix + key, holder, key
        for inner in value if isinstance(value, list) else [value]:
            if isinstance(inner, dict):
                yield from _cells(inner, f"{prefix}{key}.")


def _agreed(choices: Iterable[set[str]]) -> str | None:
    """Returns the choice on which all the unambiguous columns agree, if there is one."""
    settled = {min(choice) for choice in choices if len(choice) == 1}
    return min(settled) if len(settled) == 1 else None


def _as_json(column: _Column) -> bool:
    truths = {text: text.lower() == "true" for text in column.texts if text.lower() in ("true", "false")}
    with suppress(ValueError, RecursionError):
        if truths or any(text.startswith(("[", "{")) for text in column.texts):
            column.replace({text: _json(text) for text in column.texts})
            return True
    if 2 * len(truths) <= len(column.texts):
        return False
    column.say_strays(truths, "is neither true nor false, so it is kept as text")
    column.replace(truths)
    return True


def _json(text: str) -> Any:
    value = json.loads(text.lower() if text.lower() in ("true", "false") else text)
    if value is None or isinstance(value, str):
        raise ValueError
    return value


def _as_dates(column: _Column, given: str | None, elsewhere: str | None) -> None:
    is_json = column.cells[0][0].is_json
    if is_json and all(map(_ISO.fullmatch, column.dates)):
        column.say_strays(column.dates, "is not a date, and a range of dates will compare it as text")
        return
    if (order := _order(column, given, elsewhere)) is None:
        return
    values = {
        text: text.replace(" ", "T") if _ISO.fullmatch(text) else found.get("") or found[order]
        for text, found in column.dates.items()
    }
    # Among the dates, "unknown" would be later than all of them.
    column.say_strays(values, f"is not a date, so it is kept under {column.name[:80] + '_text'!r}")
    column.replace(values, "_text")


def _order(column: _Column, given: str | None, elsewhere: str | None) -> str | None:
    """Returns the order of day, month and year in which to read the column, or None to leave it as text."""
    possible = column.orders
    open_dates = {text: found for text, found in column.dates.items() if "" not in found}
    if not possible:
        first = min(open_dates, key=lambda text: len(open_dates[text]))
        other = next((text for text, found in open_dates.items() if found.keys().isdisjoint(open_dates[first])), first)
        clash = f"has day and month in another order than {first!r} on line {column.texts[first].line}"
        column.say(other, f"{clash}, so the column stays text; write its dates as in 2024-01-31")
        return None
    if given in possible:
        return given
    doubtful = next((text for text, found in open_dates.items() if len({found[o] for o in possible}) > 1), None)
    if doubtful is None:
        return min(possible)
    # Dots are for day-first dates, and with slashes a short year comes last.
    usual = possible
    if "." in doubtful[:3]:
        usual = possible & {"dmy"}
    elif "/" in doubtful:
        usual = possible & {"dmy", "mdy"}
    order = elsewhere if elsewhere in possible else _agreed([usual])
    advice = "name the table's locale, as in --locale en_US or --locale en_GB, or write dates as in 2024-01-31"
    if order:
        column.say(doubtful, f"is read {_ORDER_NAMES[order]}, as {open_dates[doubtful][order]}; if not, {advice}")
    else:
        either = " or ".join(sorted({open_dates[doubtful][order] for order in usual or possible}))
        column.say(doubtful, f"could be {either}, so the column stays text, and ranges will not work on it; {advice}")
    return order


def _is_label(column: _Column) -> bool:
    return column.is_named(_LABELS) and not column.is_named(_QUANTITIES)


def _as_numbers(column: _Column, given: str | None, elsewhere: str | None, separator: str) -> None:
    strays = [text for text in column.texts if text not in column.numbers]
    if any(map(_CODE.fullmatch, strays)) and not column.is_named(_QUANTITIES):
        return
    if _is_label(column) and (strays or any(re.search(r",|\.\d*[1-9]0+$", text) for text in column.texts)):
        return
    if (mark := _decimal_mark(column, given, elsewhere, separator)) is None:
        return
    values = {text: found[mark] for text, found in column.numbers.items()}
    if not column.is_named(_QUANTITIES) and (equal := _equal_as_numbers(values, mark)):
        column.say(equal[1], f"and {equal[0]!r} would be one number, so the column stays text")
        return
    if column.is_named(_DATES) and all(int(value) in _SERIALS for value in values.values()):
        days = {text: dates.from_serial(value) for text, value in values.items()}
        column.say(first := next(iter(days)), f"is taken for a spreadsheet's count of days, and read as {days[first]}")
        column.say_strays(days, f"is not a date, so it is kept under {column.name[:80] + '_text'!r}")
        column.replace(days, "_text")
        return
    column.say_strays(values, "is not a number, so it is kept as text, which no range of numbers matches")
    column.replace(values)


def _decimal_mark(column: _Column, given: str | None, elsewhere: str | None, separator: str) -> str | None:
    """Returns the decimal mark with which to read the column, or None to leave it as text."""
    possible, found = column.marks, column.numbers
    advice = "name the table's locale, as in --locale en_US or --locale de_DE"
    if not possible:
        point, comma = (next(text for text in found if set(found[text]) == {mark}) for mark in ".,")
        clash = f"has another decimal mark than {point!r} on line {column.texts[point].line}"
        column.say(comma, f"{clash}, so the column stays text; write its numbers as in 1234.5")
        return None
    if given in possible:
        return given
    if possible == {","} and separator == "," and not column.is_named(_QUANTITIES):
        commas = [text for text in found if "." not in found[text]]
        if all(re.fullmatch(r"[1-9]\d*,[1-9]\d*", text) for text in commas):
            column.say(commas[0], f"could be a list, so the column stays text; for numbers, {advice}")
            return None
    doubtful = next((text for text in found if len({found[text][mark] for mark in possible}) > 1), None)
    if doubtful is None:
        return min(possible)
    # Spreadsheets separate with semicolons where the comma is the decimal mark.
    mark = elsewhere or ("," if separator == ";" and "," in doubtful else ".")
    if "," in doubtful or mark == "," or (separator == ";" and not elsewhere):
        column.say(doubtful, f"is read as {found[doubtful][mark]}; if not, {advice}")
    return mark


def _equal_as_numbers(values: Mapping[str, float], mark: str) -> list[str]:
    """Returns texts that differ as labels but are equal as numbers, such as 1.1 and 1.10, if there are any."""
    spellings = defaultdict(list)
    for text, value in values.items():
        if value != int(value) and re.fullmatch(rf"\d+[{mark}]\d+", text):
            spellings[value].append(text)
    return next((texts for texts in spellings.values() if len(texts) > 1), [])

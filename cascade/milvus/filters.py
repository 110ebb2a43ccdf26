"""Compiles a JSON filter to a Milvus expression over facets. Every part of it is true or false, never unknown."""

import json
import re
from collections import defaultdict
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import islice
from typing import Any

from cascade.errors import InputError, LimitError
from cascade.format.metadata import (
    BUILT_IN,
    BUILT_IN_KEYS,
    MAX_FIELD_BYTES,
    MAX_KEY_CHARACTERS,
    ORDERED_BYTES,
    Scalar,
    check_scalar,
    equal,
    extremes,
    ordinal,
    present,
)
from cascade.format.names import encode

MAX_TESTS = 1000
MAX_CHARACTERS = 1_000_000
"""The most that a filter's keys and texts may have together."""

Span = Sequence[tuple[str, str | float]]
"""Comparisons, as a sign and a bound, that all hold."""

_RANGES = {"$gt": ">", "$gte": ">=", "$lt": "<", "$lte": "<="}
_OPERATORS = ("$eq", "$ne", "$in", "$nin", "$all", *_RANGES, "$exists", "$not")
_JOINS = ("$and", "$or", "$not")
_SIGNS = {sign: name for name, sign in _RANGES.items()} | {"ge": "$gte", "le": "$lte", "=": "$eq", "!=": "$ne"}
_PERIOD = re.compile(r"\d{4}-\d\d(-\d\d([T ]\d\d:\d\d.*)?)?", re.ASCII)
# This character sorts after any that can follow in a date or a time.
_END = "~"
_RECORDED = f"{BUILT_IN}$recorded"
_MOST_SUGGESTIBLE = 1000
_FEW_VALUES = 8
_ALWAYS, _NEVER = "(number >= 0)", "(number < 0)"


@dataclass(frozen=True)
class Use:
    """A filter's test of one of the users' keys."""

    key: str
    value: Scalar = None
    is_bound: bool = False


def compile_filter(conditions: object, depth: int, lowered: Container[str] = ()) -> str:
    """Returns the filter's Milvus expression, which is empty if there are no conditions.

    `depth` is how many objects may nest. The `lowered` keys are read in lower case.
    """
    if conditions is None or conditions == {}:
        return ""
    return _Compiler(depth, lowered).conditions(conditions, 1)


def uses(conditions: object, depth: int) -> list[Use]:
    compiler = _Compiler(depth, ())
    compiler.conditions(conditions or {}, 1)
    return compiler.uses


def has_built_in_key(conditions: object) -> bool:
    if isinstance(conditions, dict):
        return any(key in BUILT_IN_KEYS or has_built_in_key(value) for key, value in conditions.items())
    return isinstance(conditions, list) and any(map(has_built_in_key, conditions))


def as_operator(word: str) -> str | None:
    """Returns the operator that a word such as `gte` or a sign such as `>=` stands for, if any."""
    name = _SIGNS.get(word.lower(), f"${word.lower()}")
    return name if name in (*_OPERATORS, *_JOINS) else None


def suggestion(word: str, known: Iterable[str]) -> str:
    """Returns a "did you mean" suffix with the closest known word, or an empty string if none is close."""
    plain = {name[:80].lower().lstrip("$"): name for name in islice(known, _MOST_SUGGESTIBLE)}
    near = get_close_matches(word[:80].lower().lstrip("$"), plain, 1, 0.7)
    return f"; did you mean {plain[near[0]][:80]!r}?" if near else ""


class _Compiler:
    def __init__(self, depth: int, lowered: Container[str]) -> None:
        self._depth, self._lowered = depth, lowered
        self._tests = self._characters = 0
        self.uses: list[Use] = []

    def conditions(self, conditions: object, level: int) -> str:
        if not isinstance(conditions, dict):
            raise InputError('a filter must be a JSON object, such as {"camera": "front"}')
        self._enter(level)
        return join("and", [self._condition(str(key), value, level) for key, value in conditions.items()])

    def _condition(self, key: str, value: Any, level: int) -> str:
        self._measure(key, MAX_KEY_CHARACTERS, "key")
        if key in ("$and", "$or"):
            return join(key[1:], [self.conditions(part, level + 1) for part in _listed(key, value)])
        if key == "$not":
            return _negate(self.conditions(value, level + 1))
        if key in BUILT_IN_KEYS:
            return self._value(BUILT_IN + key, value, level)
        if key.startswith("$"):
            near = suggestion(key, (*BUILT_IN_KEYS, *_JOINS))
            raise InputError(f"the filter has {key[:40]!r} where a metadata key, $and, $or or $not belongs{near}")
        encode(key, "a key in the filter")
        return self._value(key, value, level)

    def _value(self, path: str, wanted: Any, level: int) -> str:
        if not isinstance(wanted, dict):
            return self._equals(path, wanted)
        if not wanted:
            raise InputError(f"the filter has no condition for {_shown(path)}")
        self._enter(level + 1)
        return join("and", [self._test(path, str(name), operand, level + 1) for name, operand in wanted.items()])

    def _test(self, path: str, name: str, operand: Any, level: int) -> str:
        self._measure(name, MAX_KEY_CHARACTERS, "key")
        if not name.startswith("$") and not path.startswith(BUILT_IN):
            return self._condition(f"{path}.{name}", operand, level)
        if name in _RANGES:
            return self._compare(path, name, operand)
        match name:
            case "$eq":
                return self._equals(path, operand)
            case "$ne":
                return _negate(self._equals(path, operand))
            case "$in":
                return self._among(path, _listed(name, operand))
            case "$nin":
                return _negate(self._among(path, _listed(name, operand)))
            case "$all":
                return join("and", [self._equals(path, value) for value in _listed(name, operand)])
            case "$exists":
                if not isinstance(operand, bool):
                    raise InputError("the filter's $exists takes true or false")
                has = _has(present(self._use(path)))
                return has if operand else _negate(has)
            case "$not":
                return _negate(self._value(path, operand, level))
        known = ", ".join(_OPERATORS) + suggestion(as_operator(name) or name, _OPERATORS)
        raise InputError(f"the filter has the unknown operator {name[:40]!r}; the known ones are {known}")

    def _equals(self, path: str, value: Any) -> str:
        if isinstance(value, list):
            meant = as_operator(path.rpartition(".")[2])
            advice = f"did you mean {meant!r}?" if meant else "use $in for any of it, or $all"
            raise InputError(f"the filter compares {_shown(path)} with a list; {advice}")
        if isinstance(value, str):
            self._measure(value, MAX_FIELD_BYTES, "value")
        check_scalar(value, f"the filter's value for {_shown(path)}")
        self._count()
        path = self._use(path, value)
        if path == _RECORDED and isinstance(value, str):
            return _within(path, [[(">=", _with("T", value)), ("<", _with("T", value) + _END)]])
        if isinstance(value, str) and _with(" ", value) != _with("T", value):
            return join("or", [_has(equal(path, _with(mark, value))) for mark in " T"])
        return _has(equal(path, value))

    def _among(self, path: str, values: list[Any]) -> str:
        """A server reads every row once for each facet, so many values are looked up in the key's lowest value.

        Only a video with several values under the key has a highest one too, and needs each value's own facet.
        """
        tests: list[str] = []
        ordered: dict[tuple[str, str], dict[str, str]] = defaultdict(dict)
        for value in values:
            test = self._equals(path, value)
            if len(values) > _FEW_VALUES and path != _RECORDED and _has_own_ordinal(value):
                ordered[extremes(self._stored(path), value)][ordinal(value)] = test
            else:
                tests.append(test)
        for (lowest, highest), by_ordinal in ordered.items():
            # Milvus Lite takes only a bare name before `in`.
            tests.append(join("and", [_has(lowest), f"({lowest} in {json.dumps(list(by_ordinal))})"]))
            tests.append(join("and", [_has(highest), join("or", list(by_ordinal.values()))]))
        return join("or", tests)

    def _compare(self, path: str, name: str, bound: Any) -> str:
        if isinstance(bound, bool) or not isinstance(bound, str | int | float):
            raise InputError(f"the filter's {name} for {_shown(path)} takes a number or text")
        what = f"the filter's {name} for {_shown(path)}"
        if isinstance(bound, str) and len(encode(bound[:ORDERED_BYTES], what)) >= ORDERED_BYTES:
            raise LimitError(f"the filter's {name} takes text of less than {ORDERED_BYTES} bytes")
        check_scalar(bound, what)
        return _within(self._use(path, bound, is_bound=True), _spans(_RANGES[name], bound, path))

    def _use(self, path: str, value: Scalar = None, *, is_bound: bool = False) -> str:
        """Notes a test, and returns the path to look under."""
        if not path.startswith(BUILT_IN):
            self.uses.append(Use(path, value, is_bound))
        elif value is not None:
            _check_built_in(path.removeprefix(BUILT_IN), value)
        return self._stored(path)

    def _stored(self, path: str) -> str:
        return path.lower() if path in self._lowered else path

    def _enter(self, level: int) -> None:
        if level > self._depth:
            raise LimitError(f"the filter is nested more than {self._depth} deep (limits.filter_depth)")
        self._count()

    def _measure(self, text: str, most: int, what: str) -> None:
        if len(text) > most:
            raise LimitError(
                f"the filter's {what} {text[:40]!r}... has {len(text):,} characters, and the limit is {most:,}"
            )
        self._characters += len(text)
        if self._characters > MAX_CHARACTERS:
            raise LimitError(f"the filter's keys and texts have more than {MAX_CHARACTERS:,} characters together")

    def _count(self) -> None:
        self._tests += 1
        if self._tests > MAX_TESTS:
            raise LimitError(f"the filter has more than {MAX_TESTS:,} values and objects")


def _check_built_in(key: str, value: Scalar) -> None:
    if key == "$recorded":
        fits = isinstance(value, str) and re.fullmatch(rf"\d{{4}}|{_PERIOD.pattern}", value) is not None
        wanted = 'a date such as "2024-01-31"'
    elif key == "$folder":
        fits, wanted = isinstance(value, str), "text"
    else:
        fits, wanted = not isinstance(value, str | bool), "a number"
    if not fits:
        raise InputError(f"the filter's {key} takes {wanted}, not {value!r:.40}")


def _has_own_ordinal(value: Scalar) -> bool:
    """Whether the values that equal this one are exactly those that have its ordinal."""
    if isinstance(value, str):
        return len(value.encode()) < ORDERED_BYTES and _with(" ", value) == _with("T", value)
    return value is not None and not isinstance(value, bool)


def _spans(sign: str, bound: str | float, path: str) -> list[Span]:
    """Returns the spans of values that meet a bound. A month, a day or a time stands for that whole period."""
    if not (isinstance(bound, str) and (_PERIOD.fullmatch(bound) or path == _RECORDED)):
        return [[(sign, bound)]]
    end = _END if sign in (">", "<=") else ""
    spaced, marked = _with(" ", bound) + end, _with("T", bound) + end
    if spaced == marked:
        return [[(sign, marked)]]
    # Within the bound's day, all times that follow a space sort before all that follow a T.
    between = bound[:10] + "A"
    if sign.startswith(">"):
        return [[(sign, marked)], [(sign, spaced), ("<", between)]]
    return [[(sign, spaced)], [(">", between), (sign, marked)]]


def _with(mark: str, text: str) -> str:
    """Puts `mark` between the date and the time of an ISO timestamp. Other text is returned unchanged."""
    return text[:10] + mark + text[11:] if len(text) > 10 and _PERIOD.fullmatch(text) else text


def _within(path: str, spans: Sequence[Span]) -> str:
    """Returns an expression for whether the key's lowest or highest value lies in one of the spans."""
    tests = [
        [_has(facet), *(f'$meta["{facet}"] {sign} "{ordinal(bound)}"' for sign, bound in span)]
        for span in spans
        for facet in extremes(path, span[0][1])
    ]
    return join("or", [join("and", test) for test in tests])


def _shown(path: str) -> str:
    return repr(path.removeprefix(BUILT_IN)[:80])


def _listed(name: str, operand: Any) -> list[Any]:
    if not isinstance(operand, list):
        raise InputError(f"the filter's {name} takes a list")
    return operand


def _has(facet: str) -> str:
    return f'(exists $meta["{facet}"])'


def _negate(expression: str) -> str:
    return f"(not {expression})"


def join(word: str, parts: Sequence[str]) -> str:
    """Joins the parts with `and` or `or` as a balanced tree, since Milvus's parsers recurse."""
    if not parts:
        return _ALWAYS if word == "and" else _NEVER
    if len(parts) == 1:
        return parts[0]
    half = len(parts) // 2
    return f"({join(word, parts[:half])} {word} {join(word, parts[half:])})"

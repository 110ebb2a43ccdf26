"""Compiles a JSON filter to a Milvus expression over facets. Every part of it is true or false, never unknown."""

from collections.abc import Sequence
from typing import Any

from cascade.errors import InputError, LimitError
from cascade.format.metadata import ORDERED_BYTES, check_scalar, equal, extremes, ordinal, present
from cascade.format.names import encode

MAX_TESTS = 1000

_RANGES = {"$gt": ">", "$gte": ">=", "$lt": "<", "$lte": "<="}
_OPERATORS = ", ".join(["$eq", "$ne", "$in", "$nin", "$all", *_RANGES, "$exists", "$not"])
_ALWAYS, _NEVER = "(number >= 0)", "(number < 0)"


def compile_filter(conditions: object, depth: int) -> str:
    """The expression, which is empty if there are no conditions. `depth` is how many objects may nest."""
    if conditions is None or conditions == {}:
        return ""
    return _Compiler(depth).conditions(conditions, 1)


class _Compiler:
    def __init__(self, depth: int) -> None:
        self._depth, self._tests = depth, 0

    def conditions(self, conditions: object, level: int) -> str:
        if not isinstance(conditions, dict):
            raise InputError('a filter must be a JSON object, such as {"camera": "front"}')
        self._enter(level)
        return _join("and", [self._condition(str(key), value, level) for key, value in conditions.items()])

    def _condition(self, key: str, value: Any, level: int) -> str:
        if key in ("$and", "$or"):
            return _join(key[1:], [self.conditions(part, level + 1) for part in _listed(key, value)])
        if key == "$not":
            return _negate(self.conditions(value, level + 1))
        if key.startswith("$"):
            raise InputError(f"the filter has {key[:40]!r} where a metadata key, $and, $or or $not belongs")
        encode(key, "a key in the filter")
        return self._value(key, value, level)

    def _value(self, path: str, wanted: Any, level: int) -> str:
        if not isinstance(wanted, dict):
            return self._equals(path, wanted)
        if not wanted:
            raise InputError(f"the filter has no condition for {path[:80]!r}")
        self._enter(level + 1)
        return _join("and", [self._test(path, str(name), operand, level + 1) for name, operand in wanted.items()])

    def _test(self, path: str, name: str, operand: Any, level: int) -> str:
        if not name.startswith("$"):
            return self._condition(f"{path}.{name}", operand, level)
        if name in _RANGES:
            return self._compare(path, name, operand)
        match name:
            case "$eq":
                return self._equals(path, operand)
            case "$ne":
                return _negate(self._equals(path, operand))
            case "$in" | "$nin" | "$all":
                tests = [self._equals(path, value) for value in _listed(name, operand)]
                joined = _join("and" if name == "$all" else "or", tests)
                return _negate(joined) if name == "$nin" else joined
            case "$exists":
                if not isinstance(operand, bool):
                    raise InputError("the filter's $exists takes true or false")
                return _has(present(path)) if operand else _negate(_has(present(path)))
            case "$not":
                return _negate(self._value(path, operand, level))
        raise InputError(f"the filter has the unknown operator {name[:40]!r}; the known ones are {_OPERATORS}")

    def _equals(self, path: str, value: Any) -> str:
        if isinstance(value, list):
            raise InputError(f"the filter compares {path[:80]!r} with a list; use $in for any of it, or $all")
        check_scalar(value, f"the filter's value for {path[:80]!r}")
        self._count()
        return _has(equal(path, value))

    def _compare(self, path: str, name: str, bound: Any) -> str:
        if isinstance(bound, bool) or not isinstance(bound, str | int | float):
            raise InputError(f"the filter's {name} for {path[:80]!r} takes a number or text")
        check_scalar(bound, f"the filter's {name} for {path[:80]!r}")
        if isinstance(bound, str) and len(bound.encode()) >= ORDERED_BYTES:
            raise LimitError(f"the filter's {name} takes text of less than {ORDERED_BYTES} bytes")
        comparison = f'{_RANGES[name]} "{ordinal(bound)}"'
        return _join("or", [f'({_has(facet)} and $meta["{facet}"] {comparison})' for facet in extremes(path, bound)])

    def _enter(self, level: int) -> None:
        if level > self._depth:
            raise LimitError(f"the filter is nested more than {self._depth} deep (limits.filter_depth)")
        self._count()

    def _count(self) -> None:
        self._tests += 1
        if self._tests > MAX_TESTS:
            raise LimitError(f"the filter has more than {MAX_TESTS:,} values and objects")


def _listed(name: str, operand: Any) -> list[Any]:
    if not isinstance(operand, list):
        raise InputError(f"the filter's {name} takes a list")
    return operand


def _has(facet: str) -> str:
    return f'(exists $meta["{facet}"])'


def _negate(expression: str) -> str:
    return f"(not {expression})"


def _join(word: str, parts: Sequence[str]) -> str:
    """As a balanced tree, since Milvus's parsers recurse."""
    if len(parts) < 2:
        return parts[0] if parts else _ALWAYS if word == "and" else _NEVER
    half = len(parts) // 2
    return f"({_join(word, parts[:half])} {word} {_join(word, parts[half:])})"

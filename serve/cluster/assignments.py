"""Applies `--set` as Helm does: `a.b=1,c={x,y},d[0].e=true`, where a backslash escapes the next character."""

import re
from typing import Any

from cascade.errors import SettingsError

_ASSIGNMENT = re.compile(r"((?:\\.|[^\\=,])+)=(?:\{((?:\\.|[^\\}])*)\}|(?!\{)((?:\\.|[^\\,])*))(?:,|\Z)", re.DOTALL)
_KEY = re.compile(r"((?:\\.|[^\\.\[])+)((?:\[[0-9]{1,5}\])*)", re.DOTALL)


def assigned(values: dict[str, Any], text: str, as_text: bool = False) -> dict[str, Any]:
    """Returns the values with the assignments made. `as_text` is for `--set-string`."""
    parse = _unescaped if as_text else _typed
    position = 0
    while position < len(text):
        if not (found := _ASSIGNMENT.match(text, position)):
            raise SettingsError(f"--set takes KEY=VALUE or KEY={{A,B}}, not {text[position:]!r}")
        key, items, single = found.groups()
        value = parse(single) if items is None else [parse(item) for item in _split(items, ",")]
        values, position = _put(values, _path(key), value, key), found.end()
    return values


def _split(text: str, mark: str) -> list[str]:
    return re.findall(rf"[{mark}]((?:\\.|[^\\{mark}])*)", mark + text, re.DOTALL)


def _path(key: str) -> list[str | int]:
    path: list[str | int] = []
    for part in _split(key.strip(), "."):
        if not (found := _KEY.fullmatch(part)):
            raise SettingsError(f"--set: {key!r} is not a key such as a.b or a[0].b")
        path += [_unescaped(found[1]), *map(int, re.findall("[0-9]+", found[2]))]
    return path


def _put(holder: Any, path: list[str | int], value: Any, key: str) -> Any:
    """Returns a copy of `holder` with the value at the path. YAML anchors make parts of the values one object."""
    if not path:
        return value
    step, *rest = path
    if isinstance(step, int) and isinstance(holder, list | None):
        items = [*(holder or []), *[None] * (step + 1 - len(holder or []))]
        items[step] = _put(items[step], rest, value, key)
        return items
    if isinstance(step, str) and isinstance(holder, dict | None):
        return {**(holder or {}), step: _put((holder or {}).get(step), rest, value, key)}
    raise SettingsError(f"--set: {key} goes into a value that is not a {'list' if isinstance(step, int) else 'map'}")


def _unescaped(text: str) -> str:
    return re.sub(r"\\(.)", r"\1", text, flags=re.DOTALL)


def _typed(text: str) -> Any:
    """A number with a decimal point or a leading zero stays text."""
    text = _unescaped(text)
    if re.fullmatch(r"0|[+-][0-9]{1,18}|[1-9][0-9]{0,17}", text):
        return int(text)
    return {"true": True, "false": False, "null": None}.get(text.lower(), text)

"""Reads settings from a file and the environment."""

import json
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import yaml
from pydantic import BaseModel, ValidationError

from cascade.common.textfiles import read_text
from cascade.errors import InputError, SettingsError, explain

PREFIX = "COVRAGE_"
FILE_VARIABLE = "COVRAGE_CONFIG"
_ABSENT = object()

Model = TypeVar("Model", bound=BaseModel)


def read_layers(model: type[Model], file: Path | None, overrides: Mapping[str, Any]) -> Model:
    if file is None and os.environ.get(FILE_VARIABLE):
        file = Path(os.environ[FILE_VARIABLE])
    from_file = read_file(file) if file else {}
    values = merge(merge(from_file, _from_environment(model)), overrides)
    try:
        return model.model_validate(values)
    except ValidationError as error:
        path = [str(key) for key in error.errors()[0]["loc"]]
        written = _at(from_file, path) if path else _ABSENT
        in_file = written is not _ABSENT and written == _at(values, path)
        place = f" in {file}, line {_line_of(file, path)}" if file and in_file else ""
        raise SettingsError(f"bad settings{place}: {explain(error)}") from None


def merge(base: Mapping[str, Any], over: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for key, value in over.items():
        both_nest = isinstance(value, Mapping) and isinstance(merged.get(key), Mapping)
        merged[key] = merge(merged[key], value) if both_nest else value
    return merged


def nest(path: list[str], text: str) -> dict[str, Any]:
    """`["milvus", "uri"], "x"` as `{"milvus": {"uri": "x"}}`. Text that opens with a bracket is JSON if it parses."""
    value: Any = text
    if text.lstrip().startswith(("[", "{")):
        try:
            value = json.loads(text)
        except ValueError:
            value = text
    for key in reversed(path[1:]):
        value = {key: value}
    return {path[0]: value}


def read_file(file: Path) -> dict[str, Any]:
    """YAML, or by the name's ending, TOML or JSON."""
    parse = {".toml": tomllib.loads, ".json": json.loads}.get(file.suffix.lower(), yaml.safe_load)
    try:
        values = parse(read_text(file))
    except InputError as error:
        raise SettingsError(str(error)) from None
    except (ValueError, yaml.YAMLError) as error:
        raise SettingsError(f"{file} is malformed: {' '.join(str(error).split())}") from None
    if not isinstance(values, dict | None):
        raise SettingsError(f"{file} must hold keys and values, such as `profile: lite`")
    return values or {}


def _at(values: Any, path: list[str]) -> Any:
    for key in path:
        if isinstance(values, Mapping):
            values = values.get(key, _ABSENT)
    return values


def _line_of(file: Path, path: list[str]) -> int:
    """Finds each key after the one before, which works in all three formats; their parsers keep no positions."""
    text, position = re.sub(r"(?m)(^|\s)#.*", r"\1", read_text(file)), 0
    for key in path:
        if found := re.compile(rf"(?<![\w-]){re.escape(key)}[\"']?\s*[:=.\]]").search(text, position):
            position = found.start()
    return text.count("\n", 0, position) + 1


def _from_environment(model: type[BaseModel]) -> dict[str, Any]:
    # pydantic-settings passes over a variable that matches no field, which would hide a misspelt one.
    values: dict[str, Any] = {}
    for variable, text in sorted(os.environ.items()):
        if not variable.startswith(PREFIX) or variable == FILE_VARIABLE or not text:
            continue
        path = variable.removeprefix(PREFIX).lower().split("__")
        if path[0] not in model.model_fields:
            raise SettingsError(f"{variable} is not a setting; sections are joined by two underscores")
        values = merge(values, nest(path, text))
    return values

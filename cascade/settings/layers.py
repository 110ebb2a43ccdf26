"""Reads settings from a file and the environment."""

import json
import logging
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import yaml
from pydantic import BaseModel, ValidationError

from cascade.common.textfiles import read_text, strict_json, unfenced
from cascade.errors import InputError, SettingsError, explain

log = logging.getLogger(__name__)

PREFIX = "COVRAGE_"
FILE_VARIABLE = "COVRAGE_CONFIG"
_ABSENT = object()
# Matches a line up to its value. A no-break space there comes from a web page, and is never intended.
_KEY_PART = re.compile(r"""^[^\S\n]*(?:["']?[\w.-]+["']?[^\S\n]*[:=][^\S\n]*)?""", re.MULTILINE)

Model = TypeVar("Model", bound=BaseModel)


def read_layers(model: type[Model], file: Path | None, overrides: Mapping[str, Any]) -> Model:
    if file is None and os.environ.get(FILE_VARIABLE):
        file = Path(os.environ[FILE_VARIABLE])
    text = _read(file) if file else ""
    from_file = _parse(file, text) if file else {}
    # In YAML, a section whose lines are all commented out is null.
    from_file = {key: value for key, value in from_file.items() if value is not None or not _is_section(model, key)}
    values = merge(merge(from_file, _from_environment(model)), overrides)
    try:
        return model.model_validate(values)
    except ValidationError as error:
        path = [str(key) for key in error.errors()[0]["loc"]]
        written = _at(from_file, path) if path else _ABSENT
        in_file = written is not _ABSENT and written == _at(values, path)
        place = f" in {file}, line {_line_of(text, path)}" if file and in_file else ""
        raise SettingsError(f"bad settings{place}: {explain(error)}") from None


def merge(base: Mapping[str, Any], over: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for key, value in over.items():
        both_nest = isinstance(value, Mapping) and isinstance(merged.get(key), Mapping)
        merged[key] = merge(merged[key], value) if both_nest else value
    return merged


def nest(path: list[str], text: str) -> dict[str, Any]:
    """Turns `["milvus", "uri"], "x"` into `{"milvus": {"uri": "x"}}`. Text in brackets is JSON if it parses."""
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
    """Reads a YAML file, or a TOML or JSON file if its extension says so."""
    return _parse(file, _read(file))


def _read(file: Path) -> str:
    try:
        return _KEY_PART.sub(lambda found: found[0].replace("\xa0", " "), unfenced(read_text(file)))
    except InputError as error:
        raise SettingsError(str(error)) from None


def _parse(file: Path, text: str) -> dict[str, Any]:
    try:
        match file.suffix.lower():
            case ".toml":
                values = tomllib.loads(text)
            case ".json":
                values = json.loads(strict_json(text))
            case _:
                values = _from_yaml(file, text)
    except (ValueError, yaml.YAMLError) as error:
        # YAML's errors quote the lines around the fault, which may hold a key.
        for mark in filter(None, (getattr(error, name, None) for name in ("context_mark", "problem_mark"))):
            mark.buffer = None
        raise SettingsError(f"{file} is malformed: {' '.join(str(error).split())}") from None
    if not isinstance(values, dict | None):
        raise SettingsError(f"{file} must hold keys and values, such as `profile: lite`")
    return values or {}


def _from_yaml(file: Path, text: str) -> Any:
    try:
        tree = yaml.compose(text, yaml.SafeLoader)
    except yaml.scanner.ScannerError:
        # YAML forbids tabs as indentation.
        text = _KEY_PART.sub(lambda found: found[0].expandtabs(), text)
        tree = yaml.compose(text, yaml.SafeLoader)
    _report_repeats(file, tree, depth=4)
    return yaml.safe_load(text)


def _report_repeats(file: Path, node: yaml.Node | None, depth: int) -> None:
    lines: dict[str, int] = {}
    for key, value in node.value if isinstance(node, yaml.MappingNode) and depth else ():
        name, line = str(key.value), key.start_mark.line + 1
        if name in lines:
            log.warning("%s, line %d: %r is given again, so line %d counts for nothing", file, line, name, lines[name])
        lines[name] = line
        _report_repeats(file, value, depth - 1)


def _is_section(model: type[BaseModel], key: str) -> bool:
    kind = model.model_fields[key].annotation if key in model.model_fields else None
    return isinstance(kind, type) and issubclass(kind, BaseModel)


def _at(values: Any, path: list[str]) -> Any:
    for key in path:
        if isinstance(values, Mapping):
            values = values.get(key, _ABSENT)
    return values


def _line_of(text: str, path: list[str]) -> int:
    """Returns a setting's line, by searching for each key after the one before. The parsers keep no positions."""
    text, position = re.sub(r"(?m)(^|\s)#.*", r"\1", text), 0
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

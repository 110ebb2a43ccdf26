"""Reads the chart's values as Helm would."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jsonschema
from pydantic import ValidationError

from cascade.errors import SettingsError, explain
from cascade.settings import Settings
from cascade.settings.layers import merge, read_file
from cascade.settings.profiles import ROLES
from serve.cluster.schema import values_schema

# A link to the chart's file, which a wheel holds as a copy.
_DEFAULTS = Path(__file__).with_name("values.yaml")
_OPERATOR = "kuberay-operator"


@dataclass(frozen=True)
class Install:
    values: dict[str, Any]
    """The values of charts/covrage, defaults included."""
    brings_operator: bool


def read_install(files: list[Path], assignments: list[str], stack: bool = False) -> Install:
    """Merges files and `--set` assignments over the defaults. A `covrage` key marks the values of covrage-stack."""
    given: dict[str, Any] = {}
    singles = [single for assignment in assignments for single in _split(assignment, ",")]
    for layer in (*map(read_file, files), *map(_assigned, singles)):
        given = merge(given, layer)
    if "covrage" in given or _OPERATOR in given:
        if strays := given.keys() - {"covrage", _OPERATOR, "global"}:
            raise SettingsError(f"bad values: for covrage-stack, {', '.join(sorted(strays))} must be under `covrage`")
        if not all(isinstance(section, dict | None) for section in given.values()):
            raise SettingsError(f"bad values: `covrage` and `{_OPERATOR}` must hold keys and values")
        stack, given = (given.get(_OPERATOR) or {}).get("enabled", True), given.get("covrage") or {}
    values = _without_nulls(merge(read_file(_DEFAULTS), given))
    _validate(values)
    return Install(values, stack)


def _split(text: str, mark: str) -> list[str]:
    """Splits the text at `mark`, except where a backslash escapes it, as in `helm --set`."""
    return [part.replace(f"\\{mark}", mark) for part in re.split(rf"(?<!\\){re.escape(mark)}", text)]


def _assigned(assignment: str) -> dict[str, Any]:
    key, equals, text = assignment.partition("=")
    if not equals:
        raise SettingsError(f"--set takes KEY=VALUE, not {assignment!r}")
    value: Any = int(text) if text.isdecimal() else {"true": True, "false": False, "null": None}.get(text, text)
    *sections, last = _split(key.strip(), ".")
    layer = {last: value}
    for section in reversed(sections):
        layer = {section: layer}
    return layer


def _without_nulls(values: dict[str, Any]) -> dict[str, Any]:
    """Removes the keys that are null, as Helm does."""
    kept = ((key, value) for key, value in values.items() if value is not None)
    return {key: _without_nulls(value) if isinstance(value, dict) else value for key, value in kept}


def _validate(values: dict[str, Any]) -> None:
    schema = values_schema()
    faults = []
    for error in jsonschema.Draft7Validator(schema).iter_errors(values):
        rule, *rest = error.absolute_schema_path
        if rule == "allOf":
            faults.append(schema["allOf"][rest[0]]["description"])
        else:
            faults.append(f"{'.'.join(map(str, error.absolute_path)) or 'values'}: {error.message}")
    if faults:
        raise SettingsError(f"bad values: {'; '.join(dict.fromkeys(faults))}")
    try:
        settings = Settings(**values["settings"], profile=values["profile"], gates=values["gates"])
    except ValidationError as error:
        raise SettingsError(f"bad values under settings: {explain(error)}") from None
    for role in ROLES:
        if getattr(settings.qwen, role).tensor_parallel > max(1, float(values["deployments"][role]["gpus"])):
            raise SettingsError(f"bad values: deployments.{role}.gpus is below settings.qwen.{role}.tensor_parallel")

"""Reads the chart's values as Helm would."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jsonschema
from pydantic import ValidationError

from cascade.errors import SettingsError, explain
from cascade.settings import Settings
from cascade.settings.layers import merge, read_file
from cascade.settings.profiles import ROLES
from serve.cluster.assignments import assigned
from serve.cluster.schema import values_schema

# A link to the chart's file, which a wheel holds as a copy.
_DEFAULTS = Path(__file__).with_name("values.yaml")
_OPERATOR = "kuberay-operator"


@dataclass(frozen=True)
class Install:
    values: dict[str, Any]
    """The values of charts/covrage, defaults included."""
    brings_operator: bool


def read_install(files: list[Path], assignments: list[str], stack: bool = False, texts: Sequence[str] = ()) -> Install:
    """Merges files, `--set` and `--set-string` over the defaults. A `covrage` key marks the values of covrage-stack."""
    given: dict[str, Any] = {}
    for file in files:
        given = merge(given, read_file(file))
    for assignment in assignments:
        given = assigned(given, assignment)
    for assignment in texts:
        given = assigned(given, assignment, as_text=True)
    if "covrage" in given or _OPERATOR in given:
        if strays := given.keys() - {"covrage", _OPERATOR, "global", "kubectlImage"}:
            raise SettingsError(f"bad values: for covrage-stack, {', '.join(sorted(strays))} must be under `covrage`")
        if not all(isinstance(section, dict | None) for section in map(given.get, ("covrage", _OPERATOR))):
            raise SettingsError(f"bad values: `covrage` and `{_OPERATOR}` must hold keys and values")
        stack = (given.get(_OPERATOR) or {}).get("enabled", True)
        given = merge(given.get("covrage") or {}, {"global": given.get("global") or {}})
    values = _without_nulls(merge(read_file(_DEFAULTS), given))
    _validate(values)
    return Install(values, stack)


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

"""Passes settings to replicas. Ray logs and shows an application's arguments, so secrets are sent separately."""

import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

from pydantic import SecretStr

from cascade.errors import SettingsError
from cascade.settings import Settings
from cascade.settings.layers import PREFIX

_CLIENT_ONLY = {"server", "api_key"}
# A bucket's options are plain text, and some are credentials.
CREDENTIAL = re.compile("key|secret|token|password|sas|credential|service_account", re.IGNORECASE)

Place = tuple[str, ...]


def public_args(settings: Settings) -> dict[str, Any]:
    """The profile and whatever differs from its defaults, without secrets."""
    values = settings.model_dump(mode="json", exclude=_CLIENT_ONLY)
    for place, _ in _secrets(settings):
        del _holder(values, place)[place[-1]]
    defaults = Settings(profile=settings.profile).model_dump(mode="json")
    return {"profile": settings.profile, **_changed(values, defaults)}


def secret_names(settings: Settings) -> list[str]:
    """The variables that must hold these settings' secrets wherever a replica runs."""
    return [_variable(place) for place, _ in _secrets(settings)]


def secret_variables(settings: Settings) -> dict[str, str]:
    """An environment that supplies the secrets. Each section is JSON, which keeps any text as it is."""
    sections: dict[str, Any] = {}
    for place, value in _secrets(settings):
        holder = sections
        for key in place[:-1]:
            holder = holder.setdefault(key, {})
        holder[place[-1]] = value
    return {
        _variable((name,)): json.dumps(section, default=SecretStr.get_secret_value)
        for name, section in sections.items()
    }


def refuse_secrets(args: Mapping[str, Any], settings: Settings) -> None:
    for place, _ in _secrets(settings):
        if place[-1] in _holder(args, place):
            raise SettingsError(
                f"{'.'.join(place)} is a secret, and Ray logs `args`: set {_variable(place)} on the nodes instead"
            )


def _secrets(settings: Settings) -> Iterator[tuple[Place, Any]]:
    def walk(place: Place, value: Any) -> Iterator[tuple[Place, Any]]:
        if isinstance(value, dict):
            for key, inner in value.items():
                yield from walk((*place, key), inner)
        elif _is_secret(place, value):
            yield place, value

    return walk((), settings.model_dump(exclude=_CLIENT_ONLY))


def _is_secret(place: Place, value: Any) -> bool:
    if place[:-1] in (("store", "options"), ("store", "source_options")):
        return bool(CREDENTIAL.search(place[-1]))
    return _holds_secret(value)


def _holds_secret(value: Any) -> bool:
    if isinstance(value, tuple | dict):
        return any(map(_holds_secret, value.values() if isinstance(value, dict) else value))
    return isinstance(value, SecretStr)


def _holder(values: Any, place: Place) -> Any:
    for key in place[:-1]:
        values = values.get(key, {})
    return values


def _variable(place: Place) -> str:
    return PREFIX + "__".join(place).upper()


def _changed(values: dict[str, Any], defaults: dict[str, Any]) -> dict[str, Any]:
    changed = {}
    for key, value in values.items():
        if isinstance(value, dict) and isinstance(defaults.get(key), dict):
            if inner := _changed(value, defaults[key]):
                changed[key] = inner
        elif key not in defaults or value != defaults[key]:
            changed[key] = value
    return changed

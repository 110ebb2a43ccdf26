"""Refuses query parameters that would be ignored in silence, so that `?fliter=` would list everything."""

import asyncio
from difflib import SequenceMatcher
from functools import lru_cache
from typing import Any

from fastapi import FastAPI, Request

from cascade.errors import InputError
from covrage.messages import SearchRequest
from serve.api.signed_links import SIGNATURE

_SHOWN = 40
# Clients and proxies add these names for their own purposes, as in `format=json`.
_HARMLESS = {"format", "id"}


async def refuse_typos(request: Request) -> None:
    """Refuses only names that resemble one that the API knows, as proxies and pages add parameters of their own."""
    if not (given := request.query_params):
        return
    operations = request.app.openapi()["paths"].get(request.scope["route"].path_format, {})
    ours = _query_names(operations.get(request.method.lower().replace("head", "get"), {}))
    # A signature covers every value, and is checked later.
    for name in ours if SIGNATURE not in given else ():
        if len(set(given.getlist(name))) > 1:
            raise InputError(f"the parameter {name!r} takes one value, and was given several")
    if unknown := [name[:_SHOWN] for name in given if name not in (*ours, SIGNATURE)]:
        unused = [name for name in ours if name not in given]
        await asyncio.to_thread(_refuse_lookalikes, unknown, unused, ours, _all_names(request.app).difference(ours))


def _refuse_lookalikes(unknown: list[str], unused: list[str], ours: list[str], others: frozenset[str]) -> None:
    for name in unknown:
        if meant := [known for known in unused if _is_typo(name.lower(), known)]:
            raise InputError(f"unknown parameter {name!r}; did you mean {meant[0]!r}?")
        # Too many words resemble a name as short as `top` or `said`.
        if name.lower() in others or any(len(known) > 4 and _is_typo(name.lower(), known) for known in others):
            raise InputError(f"unknown parameter {name!r}; in its URL, this route takes {', '.join(ours) or 'none'}")


def _query_names(operation: dict[str, Any]) -> list[str]:
    return [parameter["name"] for parameter in operation.get("parameters", ()) if parameter["in"] == "query"]


@lru_cache(1)
def _all_names(app: FastAPI) -> frozenset[str]:
    """Returns the parameters of every route, and the fields of a search, which people also put in the URL."""
    operations = [operation for path in app.openapi()["paths"].values() for operation in path.values()]
    return frozenset(SearchRequest.model_fields).union(*map(_query_names, operations)) - _HARMLESS


def _is_typo(name: str, known: str) -> bool:
    if sorted(name) == sorted(known):
        return True
    matcher = SequenceMatcher(None, name, known)
    return matcher.real_quick_ratio() >= 0.8 and matcher.ratio() >= 0.8

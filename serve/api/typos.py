"""Refuses misspelt query parameters, which would be ignored, so that `?fliter=` would list everything."""

from difflib import SequenceMatcher

from fastapi import Request

from cascade.errors import InputError


async def refuse_typos(request: Request) -> None:
    """Refuses only names that resemble a known parameter, as proxies and pages add parameters of their own."""
    if not (given := request.query_params):
        return
    operations = request.app.openapi()["paths"].get(request.scope["route"].path_format, {})
    parameters = operations.get(request.method.lower().replace("head", "get"), {}).get("parameters", ())
    ours = [parameter["name"] for parameter in parameters if parameter["in"] == "query"]
    for name in given:
        meant = [known for known in ours if known not in given and _is_typo(name[:40].lower(), known)]
        if meant and name not in ours:
            raise InputError(f"unknown parameter {name[:40]!r}; did you mean {meant[0]!r}?")


def _is_typo(name: str, known: str) -> bool:
    return sorted(name) == sorted(known) or SequenceMatcher(None, name, known).ratio() >= 0.8

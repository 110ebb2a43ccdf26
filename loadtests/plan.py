"""`python -m loadtests plan`."""

import math
import os
from pathlib import Path
from typing import Annotated

import httpx
from pydantic import ValidationError
from typer import Option

from cascade.errors import InputError, UnavailableError
from loadtests.capacity import Usage, calls_of_mix, needs, replica_costs
from loadtests.mixes import MixName
from loadtests.report import Report
from serve.cli.common import JsonOption, print_json, print_table


def plan(
    rate: Annotated[float, Option(help="The searches a second to plan for.")],
    host: Annotated[str | None, Option(help="A service whose metrics give the costs. Load it first.")] = None,
    embedder_ms: Annotated[float | None, Option(help="A replica's time for one query.")] = None,
    reranker_ms: Annotated[float | None, Option(help="A replica's time for one pair.")] = None,
    generator_ms: Annotated[float | None, Option(help="The length of one generation.")] = None,
    generations: Annotated[int, Option(min=1, help="How many of those a replica runs at once.")] = 16,
    mix: Annotated[MixName, Option(help="One of the paper's routing mixes.")] = "dense",
    report: Annotated[Path | None, Option(help="A run's report.json, whose routing replaces --mix.")] = None,
    utilisation: Annotated[float, Option(max=1, help="The share of its time that a replica may be busy.")] = 0.7,
    as_json: JsonOption = False,
) -> None:
    """Prints the replicas that each model needs for a rate."""
    given = {"embedder": embedder_ms, "reranker": reranker_ms, "generator": generator_ms}
    if not all(0 < number < math.inf for number in (rate, utilisation, *given.values()) if number is not None):
        raise InputError("the rate, the utilisation and each cost must be above 0")
    seconds = read_usage(host, os.environ.get("COVRAGE_API_KEY")).call_seconds() if host else {}
    seconds |= {role: ms / 1000 for role, ms in given.items() if ms}
    found = needs(_calls_in(report) if report else calls_of_mix(mix), replica_costs(seconds, generations))
    rows = {
        role: {"calls": need.calls, "call_ms": 1000 * seconds[role], "replicas": need.replicas(rate, utilisation)}
        | {"saturates_at": need.rate * need.replicas(rate, utilisation)}
        for role, need in found.items()
    }
    if as_json:
        print_json(rows)
    else:
        headers = "role", "calls a query", "ms a call", "replicas", "saturated at, a second"
        print_table(
            headers, ([role, *(f"{round(value, 2):g}" for value in row.values())] for role, row in rows.items())
        )


def read_usage(host: str, api_key: str | None = None) -> Usage:
    headers = {"Authorization": f"Bearer {api_key.strip()}"} if api_key else {}
    try:
        response = httpx.get(f"{host.rstrip('/')}/metrics", headers=headers, timeout=60, trust_env=False)
        return Usage.read(response.raise_for_status().text)
    except (httpx.HTTPError, httpx.InvalidURL, ValueError) as error:
        cause = str(error).partition("\n")[0] or type(error).__name__
        raise UnavailableError(f"cannot read the service's metrics: {cause}") from None


def _calls_in(report: Path) -> dict[str, float]:
    try:
        calls = Report.model_validate_json(report.read_bytes()).routing.calls
    except ValidationError:
        raise InputError(f"{report} is not the report.json of a run") from None
    if not calls:
        raise InputError(f"no search was answered in the run of {report}")
    return calls

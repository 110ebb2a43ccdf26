"""Turns stage costs and a routing mix into replicas for a rate: `python -m loadtests plan`."""

import math
import os
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Self

import httpx
from prometheus_client.parser import text_string_to_metric_families
from pydantic import ValidationError
from typer import Option

from cascade.errors import InputError, UnavailableError
from loadtests.mixes import MixName
from loadtests.report import Report
from loadtests.scripts import script
from serve.cli.common import JsonOption, print_json, print_table

_STAGES = {"embedder": ("embed",), "reranker": ("rerank",), "generator": ("describe", "verify")}
_QUERIES = 2000


@dataclass(frozen=True)
class Need:
    calls: float
    """Model calls for each query."""
    cost: float
    """The seconds of a replica that one call uses up."""

    @property
    def rate(self) -> float:
        """The queries a second that keep one replica busy all the time."""
        return 1 / (self.calls * self.cost)

    def replicas(self, rate: float, utilisation: float) -> int:
        return max(math.ceil(round(rate / self.rate / utilisation, 6)), 1)


def needs(calls: Mapping[str, float], costs: Mapping[str, float]) -> dict[str, Need]:
    """`calls` are for one query, by stage. `costs` are by role. A role that no query calls is left out."""
    by_role = {role: sum(calls.get(stage, 0) for stage in stages) for role, stages in _STAGES.items()}
    if unknown := [role for role, count in by_role.items() if count and not costs.get(role)]:
        raise InputError(
            f"the cost of the {unknown[0]} is unknown: give --{unknown[0]}-ms, or a --host that has used it"
        )
    return {role: Need(count, costs[role]) for role, count in by_role.items() if count}


def calls_of_mix(mix: str) -> dict[str, float]:
    """Returns a query's mean calls by stage. It leaves out work done ahead, which stops under load."""
    calls = Counter[str]()
    for query in (script(mix, number) for number in range(_QUERIES)):
        calls["embed"] += 1
        calls["describe"] += query.early or query.late
        calls["rerank"] += query.pairs
        calls["verify"] += query.accepted + 1 if query.verified else 0
    return {stage: count / _QUERIES for stage, count in calls.items()}


@dataclass(frozen=True)
class Usage:
    """Running totals by role, over all replicas."""

    seconds: Counter[str]
    """For the generator, the sum of its calls' lengths. For the other roles, the time with any call under way."""
    items: Counter[str]
    """Only finished items count, so that cancelled calls cannot make a model look fast."""

    @classmethod
    def read(cls, metrics: str) -> Self:
        usage = cls(Counter(), Counter())
        for family in text_string_to_metric_families(metrics):
            for name, labels, value, *_ in family.samples:
                role = labels.get("deployment", "")
                if role == "generator":
                    is_time = name == "ray_covrage_call_seconds_sum" and labels.get("method") in _STAGES[role]
                else:
                    is_time = name == "ray_covrage_busy_seconds_total"
                if is_time or name == "ray_covrage_items_total":
                    (usage.seconds if is_time else usage.items)[role] += value  # type: ignore[assignment]
        return usage

    def since(self, earlier: Self) -> Self:
        return type(self)(self.seconds - earlier.seconds, self.items - earlier.items)

    def call_seconds(self) -> dict[str, float]:
        return {role: self.seconds[role] / items for role, items in self.items.items() if items}


def replica_costs(call_seconds: Mapping[str, float], generations_at_once: int) -> dict[str, float]:
    return {
        role: seconds / (generations_at_once if role == "generator" else 1) for role, seconds in call_seconds.items()
    }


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

"""Turns stage costs and a routing mix into replicas for a rate."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

from prometheus_client.parser import text_string_to_metric_families

from cascade.errors import InputError
from loadtests.scripts import script

_STAGES = {"embedder": ("embed",), "reranker": ("rerank",), "generator": ("describe", "verify")}
_QUERIES = 2000


@dataclass(frozen=True)
class Need:
    calls: float
    """For each query."""
    cost: float
    """The seconds of a replica that one call uses up."""

    @property
    def rate(self) -> float:
        """The queries a second that keep one replica busy all the time."""
        return 1 / (self.calls * self.cost)

    def replicas(self, rate: float, utilisation: float) -> int:
        return max(math.ceil(round(rate / self.rate / utilisation, 6)), 1)


def needs(calls: Mapping[str, float], costs: Mapping[str, float]) -> dict[str, Need]:
    """`calls` a query by stage, and `costs` by role. A role that no query calls is left out."""
    by_role = {role: sum(calls.get(stage, 0) for stage in stages) for role, stages in _STAGES.items()}
    if unknown := [role for role, count in by_role.items() if count and not costs.get(role)]:
        raise InputError(
            f"the cost of the {unknown[0]} is unknown: give --{unknown[0]}-ms, or a --host that has used it"
        )
    return {role: Need(count, costs[role]) for role, count in by_role.items() if count}


def calls_of_mix(mix: str) -> dict[str, float]:
    """Without work done ahead, which stops under load."""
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
    """The generator's is summed over its calls. The others' is the time with any call under way."""
    items: Counter[str]
    """Finished ones only, so that cancelled calls cannot make a model look fast."""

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

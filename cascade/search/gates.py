"""The routing decisions, as pure functions of the scores and the policy."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from cascade.policy import Policy
from cascade.results import Gate

_WORD = re.compile(r"[A-Za-z0-9']+")


@dataclass(frozen=True)
class Decision:
    opens: bool
    gates: tuple[Gate, ...] = ()
    """The comparisons behind the decision. There are none if a switch decided."""

    @classmethod
    def all_of(cls, *gates: Gate) -> "Decision":
        return cls(all(gate.holds for gate in gates), gates)


def count_words(edit: str) -> int:
    return len(_WORD.findall(edit))


def describe_early(edit: str, policy: Policy) -> Decision:
    if policy.describe not in ("gated", "early"):
        return Decision(policy.describe == "always")
    return Decision.all_of(Gate.of("terse", count_words(edit), "<", policy.terse_words))


def bypass(similarities: Sequence[float], policy: Policy) -> Decision:
    if len(similarities) < 2 or policy.rerank != "gated":
        return Decision(len(similarities) < 2)
    return Decision.all_of(Gate.of("bypass", similarities[0] - similarities[1], ">", policy.bypass_margin))


def expand(best: float, policy: Policy) -> Decision:
    if policy.expand != "gated":
        return Decision(policy.expand == "always")
    return Decision.all_of(Gate.of("expand", best, "<", policy.confident_score))


def describe_late(scores: Sequence[float], policy: Policy) -> Decision:
    """`scores` are those of the scored head, best first."""
    if policy.describe not in ("gated", "late", "always") or scores[0] <= 0:
        return Decision(False)
    return Decision.all_of(
        Gate.of("late_floor", scores[0], ">=", policy.late_floor),
        Gate.of("late_margin", _gap(scores, 1), "<", policy.late_margin),
    )


def verify(scores: Sequence[float], policy: Policy) -> Decision:
    if policy.verify != "gated":
        return Decision(policy.verify == "always" and cluster_size(scores, policy) >= 2)
    if scores[0] <= 0 or min(len(scores), policy.cluster_size) < 2:
        return Decision(False)
    return Decision.all_of(
        Gate.of("verify_floor", scores[0], ">=", policy.verify_floor),
        Gate.of("cluster", _gap(scores, 1), "<", policy.cluster_margin),
    )


def cluster_size(scores: Sequence[float], policy: Policy) -> int:
    """How many leading candidates are too close to the best for their scores to settle the order."""
    most = min(len(scores), policy.cluster_size)
    if policy.verify == "always":
        return most
    return next((place for place in range(most) if not _gap(scores, place) < policy.cluster_margin), most)


def _gap(scores: Sequence[float], place: int) -> float:
    score = scores[place] if place < len(scores) else 0.0
    return (scores[0] - score) / scores[0]

"""Replays records under a whole grid of thresholds, with few runs of the cascade.

One replay's trace lists each comparison that it made. Every policy that would answer those comparisons alike takes the
same route, and such policies form a box in the grid. So each record is replayed once a box, not once a policy.
"""

import bisect
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cascade.evaluation.metrics import target_ranks
from cascade.evaluation.tuning.replay import Record, replay
from cascade.policy import Policy
from cascade.results import Gate, GateName, SearchResult
from cascade.search import gates

Cell = tuple[int, ...]
Mask = NDArray[np.bool_]

_THRESHOLDS: dict[GateName, str] = {
    "terse": "terse_words",
    "bypass": "bypass_margin",
    "expand": "confident_score",
    "late_floor": "late_floor",
    "late_margin": "late_margin",
    "verify_floor": "verify_floor",
    "cluster": "cluster_margin",
}
_PAIRS: tuple[tuple[GateName, GateName], ...] = (("late_margin", "late_floor"), ("cluster", "verify_floor"))
_AXES = (*_THRESHOLDS.values(), "max_pool")


class Grid:
    """The policy `base` with every combination of the given values. Each axis also holds the value of `base`."""

    def __init__(self, base: Policy, values: Mapping[str, Iterable[Any]]) -> None:
        self._base = base
        self.axes = {name: sorted({getattr(base, name), *values.get(name, ())}) for name in _AXES}
        self.shape = tuple(map(len, self.axes.values()))
        self.base_cell = tuple(axis.index(getattr(base, name)) for name, axis in self.axes.items())
        self._policies: dict[Cell, Policy] = {}
        self._margins = [base.model_copy(update={"cluster_margin": m}) for m in self.axes["cluster_margin"]]

    def policy(self, cell: Cell) -> Policy:
        if cell not in self._policies:
            values = {name: axis[place] for (name, axis), place in zip(self.axes.items(), cell, strict=True)}
            self._policies[cell] = self._base.model_copy(update=values)
        return self._policies[cell]

    def box(self, policy: Policy, result: SearchResult) -> tuple[slice, ...]:
        """The cells whose policies take the route that `policy` took."""
        spans = {name: [0, len(axis)] for name, axis in self.axes.items()}

        def narrow(name: str, low: int = 0, high: int | None = None) -> None:
            span = spans[name]
            span[:] = max(span[0], low), span[1] if high is None else min(span[1], high)

        for gate in _deciding(result.trace.gates):
            name = _THRESHOLDS[gate.name]
            cut = (bisect.bisect_left if gate.comparison == ">" else bisect.bisect_right)(self.axes[name], gate.value)
            if gate.holds == (gate.comparison == "<"):
                narrow(name, low=cut)
            else:
                narrow(name, high=cut)

        # The trace has no comparison for the pool's end, or for the cluster's members after the second.
        pools, scored = self.axes["max_pool"], result.trace.calls["rerank"]
        if scored < policy.max_pool:
            # A pass that its gate ended would end there with any pool that has room for it.
            narrow("max_pool", bisect.bisect_left(pools, scored))
        else:
            narrow("max_pool", pools.index(policy.max_pool), pools.index(policy.max_pool) + 1)
        if checked := len(result.trace.checked):
            scores = sorted((hit.relevance for hit in result.results if hit.relevance is not None), reverse=True)
            sizes = [gates.cluster_size(scores, margin) for margin in self._margins]
            high = None if result.trace.accepted else bisect.bisect_right(sizes, checked)
            narrow("cluster_margin", bisect.bisect_left(sizes, checked), high)
        return tuple(slice(*span) for span in spans.values())


def _deciding(consulted: Sequence[Gate]) -> list[Gate]:
    """Returns the gates that decided the route. If one of a stage's two gates fails, the other does not matter."""
    failed = {gate.name for gate in consulted if not gate.holds}
    moot = {other if one in failed else one for one, other in _PAIRS if failed & {one, other}}
    return [gate for gate in consulted if gate.name not in moot]


@dataclass(frozen=True)
class Sweep:
    """Sums over the records, for each cell of a grid."""

    recorded: Mask
    """The wanted cells that need no answer that a record lacks. The sums are valid only for these cells."""
    hits: NDArray[np.int64]
    calls: NDArray[np.int64]


async def sweep(
    grid: Grid, records: Sequence[Record], cutoff: int, wanted: Mask, on_progress: Callable[[int, int], None]
) -> Sweep:
    total = Sweep(wanted.copy(), np.zeros(grid.shape, np.int64), np.zeros(grid.shape, np.int64))
    hits, calls = np.zeros(grid.shape, np.bool_), np.zeros(grid.shape, np.int32)
    for done, record in enumerate(records, 1):
        left = total.recorded.copy()
        while left.flat[first := int(left.argmax())]:
            policy = grid.policy(tuple(map(int, np.unravel_index(first, grid.shape))))
            replayed = await replay(record, policy, top=policy.max_pool)
            box = grid.box(policy, replayed.result)
            left[box] = False
            if replayed.unrecorded:
                total.recorded[box] = False
            hits[box], calls[box] = judge(record, replayed.result, cutoff)
        np.add(total.hits, hits, out=total.hits)
        np.add(total.calls, calls, out=total.calls)
        on_progress(done, len(records))
    return total


def judge(record: Record, result: SearchResult, cutoff: int) -> tuple[bool, int]:
    """Whether a target is within the cutoff, and the model calls that it took."""
    listed = any(target in record.ranked for target in record.targets)
    hit = listed and target_ranks(result, record.ranked, record.targets)["final"] <= cutoff
    return hit, sum(result.trace.calls.values())

"""Chooses thresholds on some of the records, and judges them on the rest."""

import random
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from cascade.common.textfiles import replacing
from cascade.errors import InputError
from cascade.evaluation.metrics import Change, Interval, change, wilson
from cascade.evaluation.tuning.replay import Record, replay
from cascade.evaluation.tuning.sweep import Grid, Mask, Sweep, judge, sweep
from cascade.evaluation.tuning.thresholds import grid_for, opened
from cascade.policy import Policy

_FEWEST_SOURCES = 4
_MOST_ROWS = 10
_SHAPE_THE_ANSWERS = ("query", "text_weight", "rerank_query", "embed_description")

Judged = list[tuple[bool, int]]
"""For each record, whether a target was found, and the number of model calls."""


@dataclass(frozen=True)
class Goal:
    cutoff: int = 1
    """The K of the recall."""
    max_calls: float | None = None
    """The most model calls per query. If neither limit is set, the baseline's calls are the limit."""
    min_recall: float | None = None
    """The least recall, in percent."""


@dataclass(frozen=True)
class Point:
    recall: float
    calls: float

    def meets(self, goal: Goal) -> bool:
        affordable = goal.max_calls is None or self.calls <= goal.max_calls
        return affordable and (goal.min_recall is None or self.recall >= goal.min_recall)


@dataclass(frozen=True)
class Option:
    policy: Policy
    changes: dict[str, Any]
    """The fields in which the policy differs from the baseline."""
    tuned_on: Point
    held_out: Point
    interval: Interval
    """The 95% interval of the held-out recall."""
    gain: Change
    """The change in recall over the baseline, on the held-out queries."""


@dataclass(frozen=True)
class Tuning:
    goal: Goal
    tuned_on: int
    held_out: int
    unusable: int
    """Records with no targets, or without an answer that the baseline asks for."""
    policies: int
    unrecorded_policies: int
    """The policies that were not judged, because they need an answer that a record lacks."""
    baseline: Option
    frontier: list[Option]
    chosen: Option


async def tune(
    records: Sequence[Record],
    baseline: Policy,
    goal: Goal,
    held_out: float = 0.5,
    seed: int = 0,
    on_progress: Callable[[int, int], None] = lambda done, total: None,
) -> Tuning:
    _check_made_under(baseline, records)
    usable = [record for record in records if record.targets and await _judged([record], baseline, goal)]
    tuning, testing = _split(usable, held_out, seed)
    before, start = await _judged(testing, baseline, goal), _point(await _judged(tuning, baseline, goal))
    aim = Goal(goal.cutoff, max_calls=start.calls) if goal == Goal(goal.cutoff) else goal

    grid = grid_for(opened(baseline), tuning)
    sums = await sweep(grid, tuning, goal.cutoff, np.ones(grid.shape, np.bool_), on_progress)
    recorded = sums.recorded
    while True:
        points, chosen = _shortlist({baseline: start, **_efficient(grid, sums, recorded, len(tuning))}, aim)
        judged = {policy: await _judged(testing, policy, goal) for policy in points}
        if all(judged.values()):
            break
        # This looks only at which answers the held-out records hold, never at how well a policy does on them.
        recorded = (await sweep(grid, testing, goal.cutoff, recorded, on_progress)).recorded

    options = {policy: _option(policy, baseline, point, before, judged[policy]) for policy, point in points.items()}
    return Tuning(
        goal=goal,
        tuned_on=len(tuning),
        held_out=len(testing),
        unusable=len(records) - len(usable),
        policies=recorded.size,
        unrecorded_policies=int(np.sum(~recorded)),
        baseline=_option(baseline, baseline, start, before, before),
        frontier=list(options.values()),
        chosen=options[chosen],
    )


def write_policy(file: Path, policy: Policy) -> None:
    """Writes every gate, so that the file means the same whatever a profile's own thresholds are."""
    with replacing(file) as stream:
        yaml.safe_dump({"policy": policy.name, "gates": policy.model_dump(exclude={"name"})}, stream, sort_keys=False)


def _check_made_under(baseline: Policy, records: Sequence[Record]) -> None:
    setups = [record.recorded_with for record in records if record.recorded_with]
    if len(profiles := sorted({" with ".join([setup.profile, *setup.remote.values()]) for setup in setups})) > 1:
        raise InputError(f"the records are of different profiles ({', '.join(profiles)}); tune each by itself")
    for name in _SHAPE_THE_ANSWERS:
        if others := {getattr(setup.policy, name) for setup in setups} - {getattr(baseline, name)}:
            raise InputError(
                f"records made with {name}={others.pop()} cannot stand for a policy with "
                f"{name}={getattr(baseline, name)}; record again with that setting"
            )


def _split(records: Sequence[Record], held_out: float, seed: int) -> tuple[list[Record], list[Record]]:
    """Splits the records into tuning and held-out sets. Queries that share a source are alike, so stay together."""
    sources = sorted({record.source or record.id for record in records})
    if len(sources) < _FEWEST_SOURCES:
        raise InputError(
            f"tuning needs records of at least {_FEWEST_SOURCES} sources, each with `targets` and with the answers "
            f"that the starting policy asks for; there are {len(sources)}"
        )
    count = min(max(round(held_out * len(sources)), 1), len(sources) - 1)
    held = set(random.Random(seed).sample(sources, count))
    return [r for r in records if (r.source or r.id) not in held], [r for r in records if (r.source or r.id) in held]


async def _judged(records: Sequence[Record], policy: Policy, goal: Goal) -> Judged:
    """Replays and judges each record. Returns an empty list if the policy needs an answer that a record lacks."""
    judged = []
    for record in records:
        replayed = await replay(record, policy, top=policy.max_pool)
        if replayed.unrecorded:
            return []
        judged.append(judge(record, replayed.result, goal.cutoff))
    return judged


def _efficient(grid: Grid, sums: Sweep, allowed: Mask, count: int) -> dict[Policy, Point]:
    """Returns the Pareto frontier of recall against calls. A tie goes to the fewest changed thresholds."""
    cells, hits, calls = np.argwhere(allowed), sums.hits[allowed], sums.calls[allowed]
    changed = np.sum(cells != grid.base_cell, axis=1)
    points, best = {}, -1
    for place in np.lexsort((changed, -hits, calls)).tolist():
        if hits[place] > best:
            best = int(hits[place])
            points[grid.policy(tuple(cells[place].tolist()))] = Point(100 * best / count, int(calls[place]) / count)
    return points


def _shortlist(points: dict[Policy, Point], goal: Goal) -> tuple[dict[Policy, Point], Policy]:
    """Returns up to `_MOST_ROWS` policies spread by cost, and the chosen policy. The baseline wins ties."""

    def best(policies: Iterable[Policy]) -> Policy:
        return min(policies, key=lambda policy: (-points[policy].recall, points[policy].calls))

    def cheapest(policies: Iterable[Policy]) -> Policy:
        return min(policies, key=lambda policy: (points[policy].calls, -points[policy].recall))

    low, high = points[cheapest(points)], points[best(points)]
    if not (meeting := [policy for policy, point in points.items() if point.meets(goal)]):
        raise InputError(
            f"no policy that these records cover meets the goal: they take from {low.calls:.2f} calls a query, "
            f"and reach up to {high.recall:.2f} R@{goal.cutoff} with {high.calls:.2f} calls"
        )
    chosen = best(meeting) if goal.min_recall is None else cheapest(meeting)
    budgets = np.geomspace(low.calls, high.calls, _MOST_ROWS).clip(low.calls)
    shown = {chosen, *(best(policy for policy in points if points[policy].calls <= calls) for calls in budgets)}
    return {policy: points[policy] for policy in sorted(shown, key=lambda policy: points[policy].calls)}, chosen


def _point(judged: Judged) -> Point:
    return Point(100 * sum(hit for hit, _ in judged) / len(judged), sum(calls for _, calls in judged) / len(judged))


def _option(policy: Policy, baseline: Policy, tuned_on: Point, before: Judged, after: Judged) -> Option:
    changes = {name: value for name, value in policy if value != getattr(baseline, name)}
    hits = [hit for hit, _ in after]
    gain = change([hit for hit, _ in before], hits)
    return Option(policy, changes, tuned_on, _point(after), wilson(sum(hits), len(hits)), gain)

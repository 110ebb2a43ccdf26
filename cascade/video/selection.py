"""Which frames a stage gets, as pure functions."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cascade.footage import Probing

_ROUNDING = 1e-9


def evenly(times: NDArray[np.int64], count: int) -> list[int]:
    """The positions of `count` different frames, spread evenly in time from the first to the last."""
    if count >= len(times):
        return list(range(len(times)))
    ideal = np.linspace(times[0], times[-1], count) if count > 1 else np.array([(times[0] + times[-1]) / 2])
    after = np.searchsorted(times, np.ceil(ideal).astype(np.int64)).clip(1, len(times) - 1)
    nearest = np.round(after - (times[after] - ideal) / (times[after] - times[after - 1]))
    # Where frames are sparse, several moments share one: move the repeats on to its neighbours.
    slots = np.arange(count)
    return [int(at) for at in np.maximum.accumulate(nearest - slots).clip(0, len(times) - count) + slots]


def probe_count(duration: float, frames: int, probing: Probing) -> int:
    rate = next((rate for below, rate in probing.rates if duration < below), probing.long_rate)
    return min(frames, max(1, round(duration * rate)))


class Novelty:
    """Each probe's distance to the one before, gathered batch by batch so that vectors are not kept."""

    def __init__(self) -> None:
        self._last: NDArray[np.float64] | None = None
        self._steps: list[float] = []

    def add(self, vectors: ArrayLike) -> None:
        rows = np.asarray(vectors, dtype=np.float64)
        if self._last is not None:
            rows = np.concatenate([self._last, rows])
        # Half the squared distance of unit vectors is 1 - cos, and is exactly 0 for equal ones.
        self._steps.extend((np.square(np.diff(rows, axis=0)).sum(axis=1) / 2).tolist())
        self._last = rows[-1:]

    @property
    def values(self) -> list[float]:
        return [self._steps[0], *self._steps] if self._steps else [0.0]


def by_novelty(novelty: ArrayLike, budget: int, mix: float) -> list[int]:
    """The positions of up to `budget` probes, dense where the picture changes."""
    values = np.asarray(novelty, dtype=np.float64)
    count, total = len(values), values.sum()
    if count <= budget:
        return list(range(count))
    weights = mix * values / total + (1 - mix) / count if total > 0 else np.full(count, 1 / count)
    quantiles = (np.arange(budget) + 0.5) / budget - _ROUNDING
    chosen = {int(at) for at in np.searchsorted(np.cumsum(weights), quantiles)}
    while len(chosen) < budget:
        chosen.add(_heaviest_unused(weights, sorted(chosen)))
    return sorted(chosen)


def _heaviest_unused(weights: NDArray[np.float64], chosen: list[int]) -> int:
    """Returns the heaviest unchosen probe. A tie goes to the farthest from any chosen probe, then to the earliest."""
    unused = weights.copy()
    unused[chosen] = -1
    equals = np.flatnonzero(unused == unused.max())
    fences = np.array([-np.inf, *chosen, np.inf])
    after = np.searchsorted(fences, equals)
    return int(equals[np.minimum(equals - fences[after - 1], fences[after] - equals).argmax()])

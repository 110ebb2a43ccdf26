"""A script fixes what the simulated models answer for a query. The edit names it, so that all replicas agree.

A script only yields similarities, scores and replies. The real gates turn those into a route.
"""

import math
import re
import zlib
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from cascade.policy import Policy
from cascade.roles import Vector
from loadtests.mixes import MIXES

TARGETS = [f"target-{number}" for number in range(56)]
"""The clips that queries find. Each has an axis of its own, and all other clips share one more."""
DIMENSION = len(TARGETS) + 1

_AXES = {clip: axis for axis, clip in enumerate(TARGETS)}
_PAGE = Policy().page_size
_MOST_PAGES = Policy().max_pool // _PAGE - 1
_DESCRIBED = "A clip that follows "
_WORDY = " with the same scene shown at night and in heavy rain"
_EDIT = re.compile(rf"({'|'.join(MIXES)}) (\d{{1,9}}) x(\d{{1,4}}(?:\.\d+)?) ")
_CLUSTER = (1.0, 0.95, 0.9)
# The shares of verifications that end by the first and by the second clip. They give the paper's mean of 1.5 verdicts.
_ACCEPTED_BY = (0.6, 0.9)


@dataclass(frozen=True)
class Script:
    mix: str
    number: int
    scale: float
    """The factor on all costs."""
    bypassed: bool
    extra_pages: int
    early: bool
    late: bool
    verified: bool
    accepted: int
    """The index, among the clips that are verified, of the one that gets a yes."""

    @property
    def pairs(self) -> int:
        """The number of pairs that the paper's gates need to have scored."""
        return 0 if self.bypassed else _PAGE * (1 + self.extra_pages) * (2 if self.late else 1)

    def edit(self, run: str) -> str:
        """`run` is a word that differs between runs, so that no run is answered from another's cache."""
        return f"{self.mix} {self.number} x{self.scale:f} {run}{'' if self.early else _WORDY}"

    def vector(self) -> Vector:
        weights = [len(TARGETS) - self._rank(clip) for clip in TARGETS]
        vector = np.array([*weights, 0], np.float32)
        vector[vector.argmax()] *= 4 if self.bypassed else 1
        return vector

    def score(self, text: str, clip: str) -> float:
        """Gives high scores to a few clips on the last page that is reranked, and low scores to all others."""
        best = 0.9 if self.extra_pages < _MOST_PAGES else 0.6
        leaders: tuple[float, ...]
        if text.startswith(_DESCRIBED):
            leaders = _CLUSTER if self.verified else _CLUSTER[:1]
        else:
            leaders = (1.0, 0.7) if self.late else (1.0,)
        place = self._place(clip)
        return best * leaders[place] if 0 <= place < len(leaders) else 0.2 - 0.002 * self._rank(clip)

    def verdict(self, clip: str) -> str:
        return "yes" if self._place(clip) == self.accepted else "no"

    def _place(self, clip: str) -> int:
        """The leaders begin second on their page, so that reranking always changes the order."""
        return self._rank(clip) - (self.extra_pages * _PAGE + 1)

    def _rank(self, clip: str) -> int:
        return (_AXES[clip] + self.number) % len(TARGETS) if clip in _AXES else len(TARGETS)


def script(mix: str, number: int, scale: float = 1) -> Script:
    """Draws by multiples of irrational numbers, which spread evenly, so even a few queries have the mix's shares."""
    shares = MIXES[mix]
    depth, route = (number * (5**0.5 - 1) / 2) % 1, (number * 2**0.5) % 1
    bypassed, expanded, early = depth >= 1 - shares.bypassed, depth < shares.expanded, route < shares.early
    # The paper does not say which queries are described late. This is the costly case: those that expand, twice.
    late_draw = (route - shares.early) / (shares.late / shares.expanded)
    late = expanded and 0 <= late_draw < 1
    verifiable = shares.early * (1 - shares.bypassed) + shares.late
    verify_draw = (route / shares.early if early else late_draw) / (shares.verified / verifiable)
    return Script(
        mix=mix,
        number=number,
        scale=scale,
        bypassed=bypassed,
        extra_pages=_extra_pages(depth / shares.expanded, shares.extra_pages) if expanded else 0,
        early=early,
        late=late,
        verified=(early or late) and not bypassed and verify_draw < 1,
        accepted=sum(verify_draw >= share for share in _ACCEPTED_BY),
    )


@lru_cache(1024)
def script_of(text: str) -> Script:
    """Finds the script that an edit or its description names. Any other text gets some script of the dense mix."""
    if named := _EDIT.match(text.removeprefix(_DESCRIBED)):
        return script(named[1], int(named[2]), float(named[3]))
    return script("dense", zlib.crc32(text.removeprefix(_DESCRIBED).encode(errors="replace")))


def description(edit: str) -> str:
    return _DESCRIBED + edit


def clip_vector(clip: str) -> Vector:
    return np.eye(1, DIMENSION, _AXES.get(clip, len(TARGETS)), np.float32).ravel()


def _extra_pages(quantile: float, mean: float) -> int:
    """Draws from a geometric distribution: each further page ends the pass with the same chance."""
    return min(1 + int(math.log1p(-quantile) / math.log(_chance_of_going_on(mean))), _MOST_PAGES)


@cache
def _chance_of_going_on(mean: float) -> float:
    chances = np.linspace(0, 1, 1001)
    return float(np.interp(mean, sum(chances**pages for pages in range(_MOST_PAGES)), chances))

"""The routing mixes that the CoVRAGE paper reports. None of these figures is ours."""

from dataclasses import dataclass
from typing import Literal

MixName = Literal["webvid", "dense", "covr-r"]


@dataclass(frozen=True)
class Mix:
    """The share of all queries that took each route, in the paper's cohorts of 1,000."""

    bypassed: float
    expanded: float
    described: float
    verified: float
    extra_pages: float
    """The mean among expanded queries, on the full set."""
    late_part: float
    """The part of the descriptions that took the late route, on the full set."""
    paper_calls: float
    """Model calls a query in the paper's own runs."""

    @property
    def late(self) -> float:
        return self.described * self.late_part

    @property
    def early(self) -> float:
        return self.described - self.late


MIXES: dict[str, Mix] = {
    "webvid": Mix(0.073, 0.754, 0.996, 0.161, extra_pages=8.5, late_part=0.6 / 99.8, paper_calls=76.3),
    "dense": Mix(0.076, 0.442, 0.261, 0.065, extra_pages=8.0, late_part=31.2 / 34.5, paper_calls=50.5),
    "covr-r": Mix(0.077, 0.174, 0.111, 0.036, extra_pages=6.1, late_part=1.0, paper_calls=23.2),
}

"""What each profile means for the cascade. Importing this loads no model."""

from dataclasses import dataclass, field
from typing import Any, Literal, get_args

from cascade.footage import FramePolicy, View
from cascade.policy import PolicyName
from cascade.results import Stage

ProfileName = Literal["lite", "paper", "single-gpu"]
Role = Literal["embedder", "reranker", "generator"]
ROLES: tuple[Role, ...] = get_args(Role)


@dataclass(frozen=True)
class Profile:
    policy: PolicyName = "paper"
    gates: dict[str, Any] = field(default_factory=dict)
    """The thresholds that differ from the paper's."""
    frames: FramePolicy = field(default_factory=FramePolicy)
    reranks: bool = True
    describes: bool = True
    verifies: bool = True

    @property
    def roles(self) -> list[Role]:
        has = {"embedder": True, "reranker": self.reranks, "generator": self.describes or self.verifies}
        return [role for role in ROLES if has[role]]

    @property
    def left_out(self) -> list[Stage]:
        has: dict[Stage, bool] = {"rerank": self.reranks, "describe": self.describes, "verify": self.verifies}
        return [stage for stage, present in has.items() if not present]


_LITE_VIEW = View(selection="even", size=384, budget=4)

PROFILES: dict[str, Profile] = {
    "lite": Profile(
        policy="grounded",
        # Its reranker does harm without the source, so it sees the source under the `paper` policy too.
        gates={"bypass_margin": 0.05, "rerank_query": "grounded"},
        frames=FramePolicy(embed=_LITE_VIEW, rerank=_LITE_VIEW, describe=_LITE_VIEW, verify=_LITE_VIEW),
        describes=False,
        verifies=False,
    ),
    "paper": Profile(),
    "single-gpu": Profile(),
}

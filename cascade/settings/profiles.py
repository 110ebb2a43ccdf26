"""What each profile means for the cascade. Importing this loads no model."""

from dataclasses import dataclass, field
from typing import Any, Literal, get_args

from cascade.footage import FramePolicy, View
from cascade.policy import PolicyName
from cascade.results import Stage

ProfileName = Literal["lite", "paper", "single-gpu", "siglip"]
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
    qwen: bool = True
    """Its models are the Qwen family's. The others run on the CPU."""

    @property
    def roles(self) -> list[Role]:
        has = {"embedder": True, "reranker": self.reranks, "generator": self.describes or self.verifies}
        return [role for role in ROLES if has[role]]

    @property
    def left_out(self) -> list[Stage]:
        has: dict[Stage, bool] = {"rerank": self.reranks, "describe": self.describes, "verify": self.verifies}
        return [stage for stage, present in has.items() if not present]


_FEW = View(selection="even", size=384, budget=4)
_FEW_FRAMES = FramePolicy(embed=_FEW, rerank=_FEW, describe=_FEW, verify=_FEW)

PROFILES: dict[str, Profile] = {
    "lite": Profile(
        policy="grounded",
        # Its reranker does harm without the source, so it sees the source under the `paper` policy too.
        gates={"bypass_margin": 0.05, "rerank_query": "grounded"},
        frames=_FEW_FRAMES,
        describes=False,
        verifies=False,
        qwen=False,
    ),
    "siglip": Profile(frames=_FEW_FRAMES, reranks=False, describes=False, verifies=False, qwen=False),
    "paper": Profile(),
    "single-gpu": Profile(),
}

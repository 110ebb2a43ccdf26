"""What each profile means for the cascade. Importing this loads no model."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self, get_args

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
    weak_text: float | None = None
    """The default of `weak.text`, where one has been measured."""
    reranks: bool = True
    describes: bool = True
    verifies: bool = True
    qwen: bool = True
    """Its models are the Qwen family's. The others run on the CPU."""
    remote: dict[Role, str] = field(default_factory=dict)
    """The roles that a model server answers, each with its model's name."""

    @property
    def roles(self) -> list[Role]:
        has = {"embedder": True, "reranker": self.reranks, "generator": self.describes or self.verifies}
        return [role for role in ROLES if has[role]]

    @property
    def left_out(self) -> list[Stage]:
        has: dict[Stage, bool] = {"rerank": self.reranks, "describe": self.describes, "verify": self.verifies}
        return [stage for stage, present in has.items() if not present]

    def with_servers(self, remote: dict[Role, str]) -> Self:
        """The frames stay the profile's, so a gallery needs no re-indexing for a later stage on a server."""
        if self.qwen or not remote:
            return replace(self, remote=remote)
        reranks, generates = self.reranks or "reranker" in remote, "generator" in remote
        # Only the source or a description of the result tells a reranker what the edit leaves alone.
        policy: PolicyName = "paper" if generates or not reranks else "grounded"
        gates = {name: value for name, value in self.gates.items() if _FITTED_TO[name] not in remote}
        return replace(
            self, policy=policy, gates=gates, remote=remote, reranks=reranks, describes=generates, verifies=generates
        )


# A profile's threshold holds only for its own model in this role.
_FITTED_TO: dict[str, Role] = {"bypass_margin": "embedder", "rerank_query": "reranker"}
_FEW = View(selection="even", size=384, budget=4)
_FEW_FRAMES = FramePolicy(embed=_FEW, rerank=_FEW, describe=_FEW, verify=_FEW)

PROFILES: dict[str, Profile] = {
    "lite": Profile(
        policy="grounded",
        # Its reranker does harm without the source, so it sees the source under the `paper` policy too.
        gates={"bypass_margin": 0.05, "rerank_query": "grounded"},
        frames=_FEW_FRAMES,
        weak_text=0.15,
        describes=False,
        verifies=False,
        qwen=False,
    ),
    "siglip": Profile(frames=_FEW_FRAMES, reranks=False, describes=False, verifies=False, qwen=False),
    "paper": Profile(),
    "single-gpu": Profile(),
}

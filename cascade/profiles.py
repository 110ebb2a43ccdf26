"""What each profile means for the cascade. Importing this loads no model."""

from dataclasses import dataclass, field
from typing import Any, Literal

from cascade.footage import FramePolicy
from cascade.policy import PolicyName

ProfileName = Literal["lite", "paper", "single-gpu"]


@dataclass(frozen=True)
class Profile:
    policy: PolicyName = "paper"
    gates: dict[str, Any] = field(default_factory=dict)
    """The thresholds that differ from the paper's."""
    frames: FramePolicy = field(default_factory=FramePolicy)
    reranks: bool = True
    describes: bool = True
    verifies: bool = True


PROFILES: dict[str, Profile] = {
    "lite": Profile(),
    "paper": Profile(),
    "single-gpu": Profile(),
}

"""The table of models and profiles. A profile names a model for each role. Importing this loads no model."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from cascade.footage import FramePolicy, View
from cascade.policy import PolicyName
from cascade.results import Stage

ProfileName = Literal["cpu", "lite", "paper", "single-gpu", "siglip"]
Role = Literal["embedder", "reranker", "generator", "transcriber"]
ROLES: tuple[Role, ...] = ("embedder", "reranker", "generator")
"""The roles of a search. The transcriber has no part in one, and is loaded only when it is asked for."""

_ROLE_OF_STAGE: dict[Stage, Role] = {"rerank": "reranker", "describe": "generator", "verify": "generator"}


@dataclass(frozen=True)
class Model:
    """A model that can fill one or more roles."""

    family: str
    """The import path of the `Family` that loads the model and gives its identity."""
    checks: str = "cascade.models.checking:Checks"
    """The import path of the class with the doctor's checks for the model."""
    gates: Mapping[Role, Mapping[str, Any]] = field(default_factory=dict)
    """For each role, the thresholds that suit this model's scores better than the paper's do."""
    needs_gpu: bool = False
    english_only: bool = False
    weak_text: float | None = None
    """The default of `weak.text`, where one has been measured."""
    relevance_bands: tuple[float, ...] = ()
    """If its scale as a reranker is measured: the relevances above which a match is possible, fair and strong."""
    judges_matches: bool = False
    """Whether the embedder is a `MatchJudge`, which says when the first hit is weak."""
    section: str | None = None
    """The section of the settings whose `model` names its checkpoint. A gallery remembers that name."""
    download: str | None = None
    """About how much its first run downloads."""

    def replaced_by(self, family: str) -> "Model":
        """Returns an entry for a user's family that replaces this model, with the same thresholds and need of a GPU."""
        return Model(family, gates=self.gates, needs_gpu=self.needs_gpu, weak_text=self.weak_text)


LITE = Model(
    "cascade.models.lite",
    # Its reranker does harm without the source, so it sees the source under the `paper` policy too.
    gates={"embedder": {"bypass_margin": 0.05}, "reranker": {"rerank_query": "grounded"}},
    english_only=True,
    weak_text=0.15,
    download="440 MB",
)
SIGLIP = Model(
    "cascade.models.siglip", "cascade.models.siglip.checks:SiglipChecks", judges_matches=True, section="siglip"
)
QUANTISED_SIGLIP = Model(
    "cascade.models.cpu",
    "cascade.models.siglip.checks:LanguageChecks",
    # `covrage tune` chose both thresholds. This reranker takes milliseconds, and a search that bypassed it would have
    # no `relevance`, so the bypass is left for a reranker on a server.
    gates={
        "embedder": {"bypass_margin": 0.028},
        "reranker": {"rerank_query": "grounded", "rerank": "always", "page_size": 10, "confident_score": 0.0},
    },
    relevance_bands=(0.5, 0.8, 0.95),
    judges_matches=True,
    section="siglip",
    download="1.5 GB",
)
QWEN = Model("cascade.models.qwen", "cascade.models.qwen.checks:QwenChecks", needs_gpu=True)
SERVER = Model("cascade.models.servers", "cascade.models.servers.checks:ServerChecks")
"""The model on the role's server under `remote`, whichever that is."""
CHAT_SERVER = replace(SERVER, gates={"reranker": {"max_pool": 10}, "generator": {"cluster_size": 3}})
"""A general chat model on a server. Each of its calls is slow or paid for, so a search makes at most 25, not 112."""
WHISPER = Model("cascade.models.whisper", "cascade.models.checking.hearing:HearingChecks")
SPEECH_SERVER = replace(SERVER, checks="cascade.models.checking.hearing:ServerHearingChecks")

QWEN_NAMES: dict[Role, re.Pattern[str]] = {
    "embedder": re.compile("qwen3-vl-embedding", re.IGNORECASE),
    "reranker": re.compile("qwen3-vl-reranker", re.IGNORECASE),
    # Ollama's names, such as qwen3.5:9b, have a colon.
    "generator": re.compile(r"qwen3[._]5(?!\S*:)", re.IGNORECASE),
}
"""The names of each role's Qwen models on vLLM."""


@dataclass(frozen=True)
class Profile:
    models: Mapping[Role, Model]
    """Every profile has an embedder and a transcriber. The stages of a role that it lacks do not run."""
    frames: FramePolicy = field(default_factory=FramePolicy)
    splits_short_videos: bool = False
    """The default of `splitting.short_videos`."""

    @property
    def embedder(self) -> Model:
        return self.models["embedder"]

    @property
    def roles(self) -> list[Role]:
        """The roles that its searches use."""
        return [role for role in ROLES if role in self.models]

    @property
    def left_out(self) -> list[Stage]:
        return [stage for stage, role in _ROLE_OF_STAGE.items() if role not in self.models]

    @property
    def needs_gpu(self) -> bool:
        return any(model.needs_gpu for model in self.models.values())

    @property
    def policy(self) -> PolicyName:
        """The default policy. With no generator, only the source tells a reranker what the edit leaves alone."""
        return "grounded" if "reranker" in self.models and "generator" not in self.models else "paper"

    @property
    def gates(self) -> dict[str, Any]:
        return {name: value for role, model in self.models.items() for name, value in model.gates.get(role, {}).items()}


def _even_frames(count: int) -> FramePolicy:
    view = View(selection="even", size=384, budget=count)
    return FramePolicy(embed=view, rerank=view, describe=view, verify=view)


PROFILES: dict[str, Profile] = {
    "cpu": Profile(
        {"embedder": QUANTISED_SIGLIP, "reranker": QUANTISED_SIGLIP, "transcriber": WHISPER},
        _even_frames(8),
        splits_short_videos=True,
    ),
    "lite": Profile({"embedder": LITE, "reranker": LITE, "transcriber": WHISPER}, _even_frames(4)),
    "siglip": Profile({"embedder": SIGLIP, "transcriber": WHISPER}, _even_frames(4)),
    "paper": Profile({**dict.fromkeys(ROLES, QWEN), "transcriber": WHISPER}),
    "single-gpu": Profile({**dict.fromkeys(ROLES, QWEN), "transcriber": WHISPER}),
}

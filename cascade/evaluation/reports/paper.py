"""What the CoVRAGE paper reports, and how a run differs from the paper's. None of these figures is ours."""

from typing import Any

from cascade.evaluation.inputs.annotations import Benchmark
from cascade.evaluation.inputs.plan import Plan
from cascade.evaluation.metrics import CUTOFFS, RANKINGS
from cascade.footage import FramePolicy
from cascade.policy import Policy
from cascade.settings import Settings, profile_of
from cascade.settings.profiles import PROFILES, QWEN, ROLES
from cascade.settings.qwen import Qwen

# R@1, 5, 10 and 50 after each stage.
_RECALLS = {
    "WebVid-CoVR": ((30.63, 57.24, 67.53, 86.38), (53.25, 73.12, 79.26, 86.38), (54.58, 73.12, 79.26, 86.38)),
    "Dense-WebVid-CoVR": ((59.65, 84.19, 90.49, 97.26), (88.57, 95.15, 96.40, 97.26), (89.55, 95.15, 96.40, 97.26)),
    "CoVR-R": ((56.64, 79.08, 84.55, 94.95), (93.32, 94.27, 94.61, 94.95), (93.43, 94.27, 94.61, 94.95)),
}
_FINAL_NAMES = ("MeanR3", "MeanR4", "MRR", "MedianRank")
_FINAL = {
    "WebVid-CoVR": (68.99, 73.34, 0.6278, 1),
    "Dense-WebVid-CoVR": (93.70, 94.59, 0.9211, 1),
    "CoVR-R": (94.10, 94.31, 0.9393, 1),
}
_ROUTING_NAMES = ("bypassed", "expanded", "extra_pages", "described", "described_early", "described_late", "verified")
_ROUTING = {
    "WebVid-CoVR": (2.86, 80.75, 8.485, 99.80, 99.22, 0.59, 24.73),
    "Dense-WebVid-CoVR": (3.17, 46.50, 8.000, 34.44, 3.25, 31.19, 13.11),
    "CoVR-R": (3.00, 27.11, 6.109, 15.45, 0.00, 15.45, 6.76),
}


def reported(benchmark: Benchmark | None) -> dict[str, Any] | None:
    """Returns the paper's figures for the whole benchmark, under the same keys as in a summary."""
    if benchmark is None or benchmark not in _RECALLS:
        return None
    stages = {
        ranking: {f"R@{cutoff}": recall for cutoff, recall in zip(CUTOFFS, recalls, strict=True)}
        for ranking, recalls in zip(RANKINGS, _RECALLS[benchmark], strict=True)
    }
    stages["final"] |= dict(zip(_FINAL_NAMES, _FINAL[benchmark], strict=True))
    return {"stages": stages, "routing": dict(zip(_ROUTING_NAMES, _ROUTING[benchmark], strict=True))}


def prompts_from_files(settings: Settings) -> list[str]:
    is_prompted = settings.remote.models or QWEN in profile_of(settings).models.values()
    return [name for name, file in settings.qwen.prompts if file is not None] if is_prompted else []


def differences(plan: Plan, settings: Settings, policy: Policy, unscored: int) -> list[str]:
    """Each way in which a run departs from the paper's protocol, as a sentence."""
    gates = [f"{name}={value}" for name, value in policy if name != "name" and value != getattr(Policy(), name)]
    frames = [name for name, view in settings.frames if view != getattr(FramePolicy(), name)]
    sentences = {
        f"The profile is {settings.profile}, so the models are not the paper's.": settings.profile != "paper",
        f"Model servers answered as: {', '.join(settings.remote.models)}.": settings.remote.models,
        "A model, its number format or its sampling is not the paper's.": _models_differ(settings),
        _prompts(prompts_from_files(settings)): PROFILES[settings.profile].embedder is QWEN,
        f"The policy differs: {', '.join(gates)}.": gates,
        f"The frames differ for: {', '.join(frames)}.": frames,
        f"Only the first {len(plan.triplets):,} queries were kept, and a smaller gallery is easier.": plan.limited,
        "The gallery holds the whole folder, not only the targets.": plan.whole_folder,
        f"The gallery {plan.existing} was searched whole, and any clip of a target counts.": plan.existing,
        f"Queries that were not scored: {unscored:,}.": unscored,
        "EgoCVR's own protocol has a gallery for each query; this run has one of all targets.": (
            plan.benchmark == "EgoCVR"
        ),
        "The paper's CoVR-R figures are for its WebVid and Something-Something parts together.": (
            plan.benchmark == "CoVR-R" and not any((t.source or "").endswith(".webm") for t in plan.triplets)
        ),
    }
    return [sentence for sentence, applies in sentences.items() if applies]


def _prompts(replaced: list[str]) -> str:
    if not replaced:
        return "No prompt was replaced from a file, and the built-in ones are worded differently from the paper's."
    return f"Prompts replaced from files: {', '.join(replaced)}. Any others are worded differently from the paper's."


def _models_differ(settings: Settings) -> bool:
    def shaping(qwen: Qwen) -> list[object]:
        models = [qwen.deployed(role, "paper") for role in ROLES]
        return [[(m.model, m.dtype, m.quantization) for m in models], qwen.generation.model_dump(exclude={"seed"})]

    return bool(settings.service.family) or (settings.profile == "paper" and shaping(settings.qwen) != shaping(Qwen()))

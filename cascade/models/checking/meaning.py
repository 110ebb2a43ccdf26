"""Checks that a model ranks a matching clip above plainly wrong ones, as the models of any profile should."""

from itertools import product
from typing import Any

import numpy as np

from cascade.models.checking.report import Check, Report
from cascade.models.checking.samples import CAPTIONS, Samples
from cascade.roles import Embedder, Reranker
from cascade.settings import Settings
from cascade.settings.profiles import Role

_ADVICE = (
    "The model runs, but its answers make no sense. Check that the settings name the right checkpoint for this role, "
    "and that no replaced prompt is at fault; then delete the weights and fetch them again."
)
_ADVICE_FOR_A_SERVER = "The model answers, but cannot tell these clips apart. Serve a stronger vision model."
_ADVICE_ON_SCORES = (
    "Scores so alike say nothing about clips that are harder to tell apart, and will shuffle a good ranking. "
    "Choose a stronger reranker, or search with `--policy fast`. `covrage eval` shows what it does to your queries."
)
# A reranker that can tell a cat from a rocket puts their scores at least this far apart.
_LEAST_LEAD = 0.2


async def check(settings: Settings, role: Role, model: Any, samples: Samples, report: Report) -> None:
    if role == "generator":
        return
    scores, is_match = None, np.eye(len(CAPTIONS), dtype=bool)
    advice = _ADVICE_FOR_A_SERVER if role in settings.remote.models else _ADVICE
    with report.checking(f"{role} prefers the matching clip", advice) as check:
        measure = _similarities if role == "embedder" else _relevances
        scores = np.reshape(await measure(settings, model, samples, report, check), is_match.shape)
        right, wrong = scores.diagonal(), np.where(is_match, -np.inf, scores).max(axis=1)
        closest = int((right - wrong).argmin())
        caption = list(CAPTIONS.values())[closest]
        check.expect(
            (right > wrong).all(),
            f'for "{caption}", {right[closest]:.3f} for the matching clip and {wrong[closest]:.3f} for a wrong one',
        )
    if role == "reranker" and scores is not None:
        with report.checking("reranker's scores tell clips apart", _ADVICE_ON_SCORES) as check:
            right, wrong = scores[is_match].mean(), scores[~is_match].mean()
            means = f"on average {right:.2f} for a matching clip and {wrong:.2f} for a plainly wrong one"
            check.warn_unless(right - wrong >= _LEAST_LEAD, means)


async def _similarities(
    settings: Settings, embedder: Embedder, samples: Samples, report: Report, check: Check
) -> list[float]:
    vectors = []
    for clip in report.steps(check, samples.footage(settings.frames.embed)):
        embedding = await embedder.embed_clip(clip)
        samples.kept[clip.clip] = embedding.features
        vectors.append(embedding.vector)
    queries = [await embedder.embed_query(None, caption) for caption in CAPTIONS.values()]
    return [float(query @ vector) for query in queries for vector in vectors]


async def _relevances(
    settings: Settings, reranker: Reranker, samples: Samples, report: Report, check: Check
) -> list[float]:
    pairs = list(product(CAPTIONS.values(), samples.footage(settings.frames.rerank)))
    return [(await reranker.score(caption, None, [clip]))[0] for caption, clip in report.steps(check, pairs)]

"""Checks that a model ranks a matching clip above plainly wrong ones, as the models of any profile should."""

from typing import Any

import numpy as np

from cascade.models.checking.report import Report
from cascade.models.checking.samples import CAPTIONS, Samples
from cascade.roles import Embedder, Reranker
from cascade.settings import Settings
from cascade.settings.profiles import Role

_ADVICE = (
    "The model runs, but its answers make no sense. Check that the settings name the right checkpoint for this role, "
    "and that no replaced prompt is at fault; then delete the weights and fetch them again."
)


async def check(settings: Settings, role: Role, model: Any, samples: Samples, report: Report) -> None:
    if role == "generator":
        return
    with report.checking(f"{role} prefers the matching clip", _ADVICE) as check:
        scores = np.array(await (_similarities if role == "embedder" else _relevances)(settings, model, samples))
        right, wrong = scores.diagonal(), np.where(np.eye(len(scores)), -np.inf, scores).max(axis=1)
        closest = int((right - wrong).argmin())
        caption = list(CAPTIONS.values())[closest]
        check.expect(
            (right > wrong).all(),
            f'for "{caption}", {right[closest]:.3f} for the matching clip and {wrong[closest]:.3f} for a wrong one',
        )


async def _similarities(settings: Settings, embedder: Embedder, samples: Samples) -> list[list[float]]:
    vectors = []
    for clip in samples.footage(settings.frames.embed):
        embedding = await embedder.embed_clip(clip)
        samples.kept[clip.clip] = embedding.features
        vectors.append(embedding.vector)
    return [list(np.stack(vectors) @ await embedder.embed_query(None, caption)) for caption in CAPTIONS.values()]


async def _relevances(settings: Settings, reranker: Reranker, samples: Samples) -> list[list[float]]:
    clips = samples.footage(settings.frames.rerank)
    return [list(await reranker.score(caption, None, clips)) for caption in CAPTIONS.values()]

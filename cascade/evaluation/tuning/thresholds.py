"""Which thresholds tuning tries, and what a recording must hold for any of them to be replayed."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from cascade.evaluation.tuning.replay import Record
from cascade.evaluation.tuning.sweep import Grid
from cascade.policy import Policy
from cascade.search import gates

# These exceed any gap between cosines or scores, and any edit's length in words.
_ANY_GAP, _ANY_WORDS = 2.0, 10_000


def opened(policy: Policy) -> Policy:
    """Returns the policy with its stages set to `gated`, so that thresholds decide them instead of switches."""
    switches = {"rerank": "gated", "expand": "gated", "verify": "gated"}
    # `grounded` never describes, and an embedded description has shaped the similarities.
    if policy.name != "grounded" and not policy.embed_description:
        switches["describe"] = "gated"
    return policy.model_copy(update={**switches, "name": "paper" if policy.name == "fast" else policy.name})


def widest(policy: Policy) -> Iterator[Policy]:
    """Yields policies that together ask for every answer that any thresholds could: both texts, at every depth."""
    policy = opened(policy)
    always = {"rerank": "always", "expand": "always", "verify": "always", "late_floor": 0.0, "late_margin": _ANY_GAP}
    texts: list[dict[str, Any]] = [{"describe": "off"}, {"describe": "always"}]
    if policy.embed_description or policy.describe == "off":
        texts = [{}, {"late_margin": 0.0}]
    for text in texts:
        for pool in reversed(range(policy.page_size, policy.max_pool + policy.page_size, policy.page_size)):
            yield policy.model_copy(update={**always, **text, "max_pool": min(pool, policy.max_pool)})


def grid_for(base: Policy, records: Sequence[Record]) -> Grid:
    """Builds the grid from the records' quantiles, as each model has its own scale, and from fixed extremes."""
    leads = [r.candidates[0].similarity - r.candidates[1].similarity for r in records if len(r.candidates) > 1]
    first_pages = ([r.edit_scores.get(c.id) for c in r.candidates[: base.page_size]] for r in records)
    bests = [max(score or 0 for score in page) for page in first_pages if any(page)]
    words = [gates.count_words(record.edit or "") for record in records]
    values: dict[str, list[Any]] = {
        "bypass_margin": [0.0, *_quantiles(leads, 0.25, 0.5, 0.75, 0.9), _ANY_GAP],
        "confident_score": [0.0, *_quantiles(bests, 0.1, 0.25, 0.5, 0.75)],
        "max_pool": [pages * base.page_size for pages in (2, 4) if pages * base.page_size < base.max_pool],
        "verify_floor": _quantiles(bests, 0.5),
        "cluster_margin": [0.0, 0.05, 0.5],
    }
    if base.describe != "off":
        values |= {"late_floor": [0.0], "late_margin": [0.0, 0.1, 0.25]}
    if base.describe != "off" and not base.embed_description:
        values["terse_words"] = [0, int(np.median(words)), _ANY_WORDS]
    return Grid(base, values)


def _quantiles(values: Sequence[float], *shares: float) -> list[float]:
    """Returns the quantiles, rounded to three digits and clipped to a threshold's range of 0 to 1."""
    return [float(f"{value:.3g}") for value in np.clip(np.quantile(values, shares), 0, 1)] if values else []

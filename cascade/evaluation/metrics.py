"""Ranks, retrieval metrics and their confidence intervals."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cascade.format.names import video_of
from cascade.results import Ranking, SearchResult

CUTOFFS = (1, 5, 10, 50)
RANKINGS: tuple[Ranking, ...] = ("embedding", "reranked", "final")
Interval = tuple[float, float]

_Z = 1.959964
_RESAMPLES = 1000


def target_ranks(
    result: SearchResult, similarities: Mapping[str, float], targets: Collection[str], *, papers_ties: bool = False
) -> dict[Ranking, int]:
    """The best target's rank after each stage. Equal similarities take the best rank.

    Equal scores keep the embedding order, as in a search. With `papers_ties` they take the best rank too, which puts
    every target first for a reranker that gives all clips one score.
    A rank counts videos, so several clips of one wrong video take one place.
    `result` must hold the whole scored head, and `similarities` every clip down to the nearest target.
    """
    scores = {
        hit.id: (hit.relevance, 0 if papers_ties else hit.similarity)
        for hit in result.results
        if hit.relevance is not None
    }
    nearest = max(similarities[target] for target in targets if target in similarities)
    nearer = {clip for clip, similarity in similarities.items() if similarity > nearest}
    if scored := [scores[target] for target in targets if target in scores]:
        best = max(scored)
        ahead = {clip for clip, score in scores.items() if score > best}
    else:
        ahead = nearer | scores.keys()
    accepted = result.trace.accepted
    final = ahead | {accepted} if accepted else ahead
    if accepted in targets:
        final = set()
    return {"embedding": _rank_after(nearer), "reranked": _rank_after(ahead), "final": _rank_after(final)}


@dataclass(frozen=True)
class Ties:
    """What equal scores did to one query."""

    one_score: bool
    """The reranker gave the same score to all of several clips."""
    shared_similarity: bool
    """A wrong video is exactly as near as the nearest target."""
    papers_rank: int
    """The final rank if equal scores take the best rank."""


def ties_in(result: SearchResult, similarities: Mapping[str, float], targets: Collection[str]) -> Ties:
    scores = [hit.relevance for hit in result.results if hit.relevance is not None]
    nearest = max(similarities[target] for target in targets if target in similarities)
    return Ties(
        one_score=len(scores) > 1 and len(set(scores)) == 1,
        shared_similarity=any(value == nearest and clip not in targets for clip, value in similarities.items()),
        papers_rank=target_ranks(result, similarities, targets, papers_ties=True)["final"],
    )


def _rank_after(clips: Iterable[str]) -> int:
    return len(set(map(video_of, clips))) + 1


def measure(ranks: Sequence[int]) -> dict[str, float]:
    """Recalls and their means in percent, MRR from 0 to 1, and the median rank."""
    values = np.asarray(ranks)
    recalls = {f"R@{cutoff}": 100 * float(np.mean(values <= cutoff)) for cutoff in CUTOFFS}
    percents = list(recalls.values())
    return {
        **recalls,
        "MeanR3": sum(percents[:3]) / 3,
        "MeanR4": sum(percents) / 4,
        "MRR": float(np.mean(1 / values)),
        "MedianRank": float(np.median(values)),
    }


def intervals(ranks: Sequence[int]) -> dict[str, Interval]:
    """95% intervals: Wilson's for a recall, which holds up near 0 and 100, and a bootstrap for the rest."""
    random, values = np.random.default_rng(0), np.asarray(ranks)
    resampled = [measure(random.choice(values, len(values)).tolist()) for _ in range(_RESAMPLES)]
    found = {}
    for name in resampled[0]:
        low, high = np.percentile([metrics[name] for metrics in resampled], [2.5, 97.5])
        found[name] = (float(low), float(high))
    return found | {f"R@{cutoff}": wilson(int(np.sum(values <= cutoff)), len(values)) for cutoff in CUTOFFS}


def wilson(hits: int, count: int) -> Interval:
    centre = (hits + _Z**2 / 2) / (count + _Z**2)
    half = _Z * math.sqrt(hits * (count - hits) / count + _Z**2 / 4) / (count + _Z**2)
    return (max(0.0, 100 * (centre - half)), min(100.0, 100 * (centre + half)))


@dataclass(frozen=True)
class Change:
    """A difference in recall between two rankings of the same queries."""

    repairs: int
    regressions: int
    points: float
    interval: Interval
    """The 95% interval of `points`, by Agresti and Min's method for matched pairs."""
    p: float
    """The p-value of the exact two-sided sign test."""
    within_noise: bool


def change(before: Sequence[bool], after: Sequence[bool]) -> Change:
    repairs = sum(bool(new and not old) for old, new in zip(before, after, strict=True))
    regressions = sum(bool(old and not new) for old, new in zip(before, after, strict=True))
    net, changed, padded = repairs - regressions, repairs + regressions, len(before) + 2
    half = _Z * math.sqrt(changed + 1 - net**2 / padded) / padded
    interval = (max(-100.0, 100 * (net / padded - half)), min(100.0, 100 * (net / padded + half)))
    p = min(1.0, 2 * sum(math.comb(changed, k) for k in range(min(repairs, regressions) + 1)) / 2**changed)
    return Change(repairs, regressions, 100 * net / len(before), interval, p, within_noise=p >= 0.05)

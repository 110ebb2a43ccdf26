"""The recipe: a clip's vector, a query's vector, and the reranker's closer look. docs/cpu.md says how it was chosen.

A clip is the mean of its key frames, mixed with the shots around it that look alike. Its *match* with some words is
their cosine, less its popularity. A query adds the source's *likeness*: their cosine in the directions that words can
describe, after what the edit takes away has been removed from the source.

The first stage does this with one dot product. The reranker also looks at each key frame, and does not let likeness
make up for words that are not shown at all.
"""

import math
from collections.abc import Sequence

import numpy as np

from cascade.common.vectors import unit
from cascade.models.cpu.features import Features, mean_of
from cascade.models.cpu.searches import describable, dot, popularity, searches
from cascade.models.cpu.towers import WIDTH
from cascade.models.siglip.requests import Request
from cascade.roles import Neighbour, Vector

DIMENSION = WIDTH + 2

# Context: its weight beside the clip's own 1, the fall in cosine that divides a shot's weight by e, and the most
# seconds that a shot counts for, so that a brief shot is not lost between long ones.
_CONTEXT, _CONTEXT_FALL, _LONGEST_SHOT = 2.0, 0.2, 10.0
# The share of a picture's popularity that is taken off its cosine, and a bound on any popularity.
_POPULARITY, _MOST_POPULARITY = 0.85, 0.25
# The weights of likeness and of the unwanted words, beside 1 for the wanted words.
_LIKENESS_IN_QUERY, _LIKENESS_IN_RERANKING = 0.24, 0.2
_UNWANTED_LIGHTLY, _UNWANTED_FIRMLY = 0.15, 0.4
# How strongly the source's frames that show the unwanted words are passed over.
_AVOIDANCE = 60
_BEST_FRAME = 1 / 3
# Words begin to show at the first match, and are missing below the second. The third is the weak mark's threshold.
_MATCH_OF_TRACES, _MATCH_OF_MISSING, _LEAST_MATCH = 0.03, 0.05, 0.06
_SOFTNESS = 0.015
# The scores that become a relevance of 0.5, and the logit's slope.
_EVEN_ODDS, _EVEN_ODDS_WITHOUT_SOURCE, _SLOPE = 0.15, 0.055, 40


def clip_vector(clip: Features) -> Vector:
    """Appends the popularity as a point on a circle, so that all clips have one length and none is favoured."""
    popular = min(max(clip.popularity, -_MOST_POPULARITY), _MOST_POPULARITY)
    return unit(np.append(clip.vector, [popular, math.sqrt(_MOST_POPULARITY**2 - popular**2)]))


def in_context(clip: Features, neighbours: Sequence[Neighbour]) -> Features:
    """Mixes similar neighbouring shots into the clip's vector, as people describe a scene and a shot is only part."""
    vectors = np.vstack([clip.vector, *(unit(neighbour.vector[:WIDTH]) for neighbour in neighbours)])
    seconds = np.minimum([clip.frame_seconds.sum(), *(neighbour.seconds for neighbour in neighbours)], _LONGEST_SHOT)
    context = mean_of(vectors, seconds * np.exp((dot(clip.vector, vectors) - 1) / _CONTEXT_FALL))
    return clip.with_vector(unit(clip.vector + _CONTEXT * context))


def query_vector(source: Features | None, request: Request | None) -> Vector:
    if request is None:
        assert source is not None
        return unit(np.append(mean_of(source.frames, source.frame_seconds), [0, 0]))
    query = np.zeros(DIMENSION)
    if request.wanted is not None:
        query += np.append(request.wanted, [-_POPULARITY, 0])
    if request.unwanted is not None:
        # A source has had the unwanted words taken out of it too, so with one they need less weight.
        weight = _UNWANTED_FIRMLY if source is None else _UNWANTED_LIGHTLY
        query -= weight * np.append(request.unwanted, [-_POPULARITY, 0])
    if source is not None:
        query[:WIDTH] += _LIKENESS_IN_QUERY * dot(_kept(source, request), searches().directions.T)
    return unit(query)


def relevance(source: Features | None, request: Request, candidates: Sequence[Features]) -> list[float]:
    scores = np.zeros(len(candidates))
    if request.wanted is not None:
        matches = np.array([_match(request.wanted, clip) for clip in candidates])
        scores += matches - _soft_excess(_MATCH_OF_MISSING - matches)
    if request.unwanted is not None:
        traces = np.array([_best_frame(request.unwanted, clip) for clip in candidates])
        # With nothing wanted, a firm weight would favour clips that are unlike the source in every way.
        weight = _UNWANTED_LIGHTLY if request.wanted is None else _UNWANTED_FIRMLY
        excess = traces - _MATCH_OF_TRACES
        scores -= weight * (excess if source is None else _soft_excess(excess))
    if source is not None:
        clips = unit(describable(np.stack([clip.vector for clip in candidates])))
        scores += _LIKENESS_IN_RERANKING * dot(_kept(source, request), clips)
    logits = _SLOPE * (scores - (_EVEN_ODDS_WITHOUT_SOURCE if source is None else _EVEN_ODDS))
    return [1 / (1 + math.exp(-logit)) for logit in logits]


def is_weak_match(source: Features | None, request: Request, clip: Features) -> bool:
    """Whether the words match poorly, and likeness to the source does not make up for it as in "make it black"."""
    if request.wanted is None or relevance(source, request, [clip])[0] >= 0.5:
        return False
    # The match uses the clip's own frames, without context, since its neighbours make a brief shot no weaker.
    alone = mean_of(clip.frames, clip.frame_seconds)
    return _match(request.wanted, clip._replace(vector=alone, popularity=float(popularity(alone)))) < _LEAST_MATCH


def _match(words: Vector, clip: Features) -> float:
    whole = float(words @ clip.vector) - _POPULARITY * clip.popularity
    return (1 - _BEST_FRAME) * whole + _BEST_FRAME * _best_frame(words, clip)


def _best_frame(words: Vector, clip: Features) -> float:
    return float((dot(words, clip.frames) - _POPULARITY * clip.frame_popularities).max())


def _kept(source: Features, request: Request) -> Vector:
    """What the edit leaves of the source, as a unit vector in the describable directions."""
    if request.unwanted is None:
        return unit(describable(mean_of(source.frames, source.frame_seconds)))
    weights = source.frame_seconds * np.exp(-_AVOIDANCE * dot(request.unwanted, source.frames))
    kept = describable(mean_of(source.frames, weights / weights.max()))
    unwanted = unit(describable(request.unwanted - searches().mean))
    return unit(kept - max(float(kept @ unwanted), 0) * unwanted)


def _soft_excess(values: Vector) -> Vector:
    """`max(values, 0)`, with its corner rounded."""
    excess: Vector = _SOFTNESS * np.logaddexp(0, values / _SOFTNESS)
    return excess

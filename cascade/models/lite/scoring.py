"""The recipe: a clip's vector, a query's vector, and the reranker's closer look.

The text model reads each ImageNet label with everyday words for it from `glosses.txt`. The mean over all labels is
subtracted from every text vector.

A clip is four blocks of fixed lengths:
- Meaning: the labels' text vectors, weighted by the area of their patches, mixed with a ridge regression from patch
  features to text vectors.
- Texture: the mean patch feature.
- Colours: the shares of 11 named colours, weighted towards the middle.
- Popularity: how well it matches everyday words in general. Queries subtract it, so that no clip answers everything.

An edit is split into what it wants, which is added to the meaning block, and what it takes away, which is subtracted.
Words that name or imply a colour go to the colour block. The source's own vector is added, with less weight the more
the edit names what the source shows: "on a sofa" leans on the source, and "replace the cat with a dog" keeps little.

The reranker adds to the cosine, for each word of the edit, the log odds that the candidate's labels give that word. A
near copy of the source gains little. Labels, texture and colours are stored with each clip, so `frames.rerank` affects
only a source from outside the gallery.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from cachetools import LRUCache, cached

from cascade.common.vectors import unit
from cascade.models.lite import colours
from cascade.models.lite.edits import parse
from cascade.models.lite.image_model import IMAGE_WIDTH
from cascade.models.lite.looks import Look
from cascade.models.lite.text_model import TEXT_WIDTH
from cascade.models.lite.vocabulary import vocabulary
from cascade.models.texts import text_key
from cascade.roles import Vector

DIMENSION = TEXT_WIDTH + IMAGE_WIDTH + len(colours.NAMES) + 2

# The length of each block of a clip's vector, beside its meaning's 1.
_TEXTURE, _COLOURS, _POPULARITY = 0.7, 0.35, 0.6
# The weight of each part of a query, beside 1 for what the edit wants.
_UNWANTED, _COLOUR_WORDS, _HUBNESS, _SOURCE = 0.4, 0.7, 0.8, 0.55
# The weights and offsets of the reranker's logit.
_PER_COSINE, _PER_EVIDENCE, _PER_EXCESS, _ALIKE_ENOUGH = 14.0, 1 / 3, 5.0, 0.8
_EVEN_ODDS, _EVEN_ODDS_WITHOUT_SOURCE = 4.0, 2.0
# Each word of an edit goes through the text model alone, on the thread that all searches share.
_WEIGHED_CHARACTERS = 1000
_KEPT_BYTES = 16 << 20


def clip_vector(look: Look) -> Vector:
    """Concatenates meaning, texture, colours and popularity at fixed lengths, so that normalising favours no clip."""
    known = vocabulary()
    meaning = unit(0.4 * unit(look.labels @ known.labels) + 0.6 * unit(known.from_texture @ look.texture))
    # Some clips resemble most requests. This is a soft maximum of the cosines to a sample of them.
    popularity = np.log(np.exp(10 * known.everyday @ meaning).mean()) / 10
    on_circle = np.array([popularity, np.sqrt(1 - popularity**2)])
    return unit(np.concatenate([meaning, _TEXTURE * look.texture, _COLOURS * look.colours, _POPULARITY * on_circle]))


def query_vector(source: Look | None, text: str | None) -> Vector:
    asked = _read(text).vector if text else np.zeros(DIMENSION, np.float32)
    if source is None:
        return unit(asked)
    kept = clip_vector(source)
    kept[-2:] = 0
    kept /= np.linalg.norm(kept[:TEXT_WIDTH])
    # An edit that names what the source shows says for itself what stays or goes; "on a sofa" leaves it to the source.
    named = np.maximum(_read(text).parts @ kept[:TEXT_WIDTH], 0).sum() if text else 0.0
    kept[: TEXT_WIDTH + IMAGE_WIDTH] *= np.exp(-2 * named)  # The colours stay whatever the subject.
    return unit(asked + _SOURCE * kept)


def relevance(source: Look | None, text: str, candidates: Sequence[Look]) -> list[float]:
    """Scores each candidate by its cosine, plus each word's evidence among its labels, which one vector would blur."""
    request, clips = _read(text), np.stack([clip_vector(look) for look in candidates])
    evidence = request.weights @ np.log(request.odds @ np.stack([look.labels for look in candidates], axis=1))
    logits = _PER_COSINE * clips @ query_vector(source, text) + _PER_EVIDENCE * evidence
    if source is None:
        logits -= _EVEN_ODDS_WITHOUT_SOURCE
    else:
        # A near copy of the source must not win on likeness alone.
        logits -= _EVEN_ODDS + _PER_EXCESS * np.maximum(clips @ clip_vector(source) - _ALIKE_ENOUGH, 0)
    return [float(score) for score in 1 / (1 + np.exp(-logits.astype(float)))]


class _Request(NamedTuple):
    parts: Vector
    """The meanings of what the edit asks for and of what it takes away; zero for a part that it lacks."""
    vector: Vector
    """The edit's part of the query."""
    odds: Vector
    """For each wanted word, how much more each label speaks for it than the average label does."""
    weights: Vector
    """For each wanted word, how well any label can speak for it: little for "slowly", much for "sofa"."""


def _size(request: _Request) -> int:
    return sum(part.nbytes for part in request)


@cached(LRUCache(_KEPT_BYTES, getsizeof=_size), key=text_key)
def _read(text: str) -> _Request:
    known, edit = vocabulary(), parse(text)
    words = list(dict.fromkeys(re.findall(r"\w+", edit.wanted[:_WEIGHED_CHARACTERS])))
    meanings = known.meanings([*edit, *words])
    parts = meanings[:2] * np.array([[bool(part)] for part in edit])
    blocks = [
        parts[0] - _UNWANTED * parts[1],
        np.zeros(IMAGE_WIDTH),
        _COLOUR_WORDS * colours.in_words(edit.wanted),
        [-_HUBNESS, 0],
    ]
    closeness = known.closeness(meanings[2:])
    odds, weights = np.exp(20 * closeness), closeness.max(1) ** 2
    vector = np.concatenate(blocks, dtype=np.float32)
    return _Request(parts, vector, odds / odds.mean(1, keepdims=True), unit(weights) if words else weights)

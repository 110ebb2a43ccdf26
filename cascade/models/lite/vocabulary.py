"""The bridge between the two networks: the image model's labels, as the text model reads them."""

import hashlib
import json
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple
from zipfile import BadZipFile

import numpy as np
from platformdirs import user_cache_path

from cascade.common.vectors import unit
from cascade.models.lite import image_model, text_model
from cascade.models.lite.weights import IMAGE_MODEL, TEXT_MODEL, model_file
from cascade.roles import Vector

# Raise `recipe` with any change to this package that alters a clip's vector or features: galleries are checked by it.
FINGERPRINT = {"image_model": IMAGE_MODEL, "text_model": TEXT_MODEL, "recipe": "1"}


class Vocabulary(NamedTuple):
    centre: Vector
    """The mean text vector of all labels, which is subtracted from every meaning."""
    labels: Vector
    """The meaning of each label, with its everyday words."""
    phrases: Vector
    """The meaning of each synonym and everyday word alone, label after label."""
    first_phrases: Vector
    """Where each label's phrases begin."""
    everyday: Vector
    """The meaning of each everyday word: a sample of what people ask for."""
    from_texture: Vector
    """A linear map from patch features to meanings. It reaches words that lie between the labels."""

    def meanings(self, texts: Sequence[str]) -> Vector:
        return unit(text_model.encode_text(texts) - self.centre)

    def closeness(self, meanings: Vector) -> Vector:
        """Returns each meaning's similarity to each label: the mean of its cosines to the label and its best phrase."""
        nearest = np.maximum.reduceat(meanings @ self.phrases.T, self.first_phrases.astype(int), axis=1)
        both: Vector = (meanings @ self.labels.T + nearest) / 2
        return both


@cache
def vocabulary() -> Vocabulary:
    """Loads the vocabulary from the disk cache, or builds it, which takes both networks and several seconds."""
    names, glosses = _names(), _glosses()
    digest = hashlib.sha256(json.dumps([FINGERPRINT, names, glosses]).encode()).hexdigest()[:16]
    path = user_cache_path("covrage") / f"lite-{digest}.npz"
    with suppress(OSError, ValueError, EOFError, BadZipFile), path.open("rb") as file:
        return Vocabulary(**np.load(file))
    built = _build(names, glosses)
    with suppress(OSError):  # A read-only home only costs time.
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            np.savez(Path(scratch, path.name), **built._asdict())
            Path(scratch, path.name).replace(path)
    return built


def _build(names: list[list[str]], glosses: list[list[str]]) -> Vocabulary:
    whole = text_model.encode_text([", ".join(own[:2] + words) for own, words in zip(names, glosses, strict=True)])
    centre = whole.mean(0)
    labels = unit(whole - centre)
    phrases = [own + words for own, words in zip(names, glosses, strict=True)]
    distinct = sorted({phrase for group in phrases for phrase in group})
    meaning = dict(zip(distinct, unit(text_model.encode_text(distinct) - centre), strict=True))
    textures = image_model.label_textures()
    ridge = labels.T @ labels + np.eye(text_model.TEXT_WIDTH, dtype=np.float32)
    return Vocabulary(
        centre=centre,
        labels=labels,
        phrases=np.stack([meaning[phrase] for group in phrases for phrase in group]),
        first_phrases=np.cumsum([0, *map(len, phrases[:-1])], dtype=np.float32),
        everyday=np.stack([meaning[word] for word in sorted({word for words in glosses for word in words})]),
        from_texture=np.linalg.solve(ridge, labels.T @ (textures - textures.mean(0))).astype(np.float32),
    )


def _names() -> list[list[str]]:
    names = json.loads(model_file(IMAGE_MODEL, "config.json").read_bytes())["id2label"]
    return [names[str(label)].split(", ") for label in range(image_model.LABELS)]


def _glosses() -> list[list[str]]:
    glosses: list[list[str]] = [[] for _ in range(image_model.LABELS)]
    for line in Path(__file__).with_name("glosses.txt").read_text(encoding="utf-8").splitlines():
        words, _, spans = line.partition("#")[0].partition(":")
        for span in spans.split():
            first, _, last = span.partition("-")
            for label in range(int(first), int(last or first) + 1):
                glosses[label].append(words)
    return glosses

"""Statistics of typical search texts, from the model-written sample in `searches.txt`.

After a change to that file, run `write_searches.py`, and raise the profile's recipe.
"""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cascade.roles import Vector

TEXTS = Path(__file__).with_suffix(".txt")
VECTORS = Path(__file__).with_suffix(".npz")
_SHARPNESS = 50


class Searches(NamedTuple):
    vectors: Vector
    mean: Vector
    directions: Vector
    """The principal components of `vectors`, as rows."""


@cache
def searches() -> Searches:
    with np.load(VECTORS) as stored:
        vectors, directions = (stored[name].astype(np.float32) for name in ("vectors", "directions"))
    return Searches(vectors, vectors.mean(axis=0), directions)


def popularity(vectors: Vector) -> Vector:
    """For each row, a soft maximum of its cosines to the sample. Some pictures resemble a great many searches."""
    soft: Vector = np.log(np.exp(_SHARPNESS * dot(vectors, searches().vectors)).mean(axis=-1)) / _SHARPNESS
    return soft


def describable(vectors: Vector) -> Vector:
    """Projects vectors onto the directions in which search texts vary, where style and quality count for less."""
    return dot(vectors, searches().directions)


def dot(vectors: Vector, rows: Vector) -> Vector:
    """Multiplies each vector with each row. `@` would use BLAS's threads, which stall on a busy machine."""
    products: Vector = np.einsum("...i,ji->...j", vectors, rows)
    return products

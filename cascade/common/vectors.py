"""Normalises and compares embedding vectors."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cascade.errors import ModelError

# One model's vectors keep a cosine above this across batches, GPUs and number formats.
_SAME_MODEL = 0.995


def unit(values: ArrayLike) -> NDArray[np.float32]:
    """L2-normalises a vector, or each row of a matrix. Raises `ModelError` for an empty, zero or non-finite one."""
    vectors = np.asarray(values, dtype=np.float32)
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True) if vectors.ndim else np.zeros(1, np.float32)
    if vectors.size == 0 or not (np.isfinite(lengths).all() and lengths.all()):
        raise ModelError("the model gave an empty, zero or non-finite vector")
    scaled: NDArray[np.float32] = vectors / lengths
    return scaled


def alike(first: Any, second: Any) -> bool:
    """Whether two lists of vectors differ only by rounding. False if either is not a list of valid vectors."""
    try:
        ours, theirs = unit(first), unit(second)
    except (ModelError, ValueError, TypeError):
        return False
    return ours.shape == theirs.shape and bool(((ours * theirs).sum(axis=-1) >= _SAME_MODEL).all())

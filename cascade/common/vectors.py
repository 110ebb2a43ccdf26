"""The one check that every model's vectors pass."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cascade.errors import ModelError


def unit(values: ArrayLike) -> NDArray[np.float32]:
    """A vector, or each row of a matrix, at length 1. One that has no direction is a failure."""
    vectors = np.asarray(values, dtype=np.float32)
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True) if vectors.ndim else np.zeros(1, np.float32)
    if vectors.size == 0 or not (np.isfinite(lengths).all() and lengths.all()):
        raise ModelError("the model gave an empty, zero or non-finite vector")
    scaled: NDArray[np.float32] = vectors / lengths
    return scaled

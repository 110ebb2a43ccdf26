"""Writes `searches.npz` from `searches.txt`. It is shipped, as embedding the texts would add minutes to a first run.

python -m cascade.models.cpu.write_searches
"""

import numpy as np

from cascade.models.cpu.searches import TEXTS, VECTORS
from cascade.models.cpu.towers import QuantisedTowers
from cascade.models.siglip.checkpoint import MEASURED_WEIGHTS, locate
from cascade.settings.siglip import Siglip

_DIRECTIONS = 250


def main() -> None:
    towers = QuantisedTowers(locate(Siglip().model), MEASURED_WEIGHTS)
    vectors = np.stack([towers.encode_text(text) for text in TEXTS.read_text("utf-8").splitlines()])
    directions = np.linalg.svd(vectors - vectors.mean(axis=0), full_matrices=False).Vh[:_DIRECTIONS]
    np.savez(VECTORS, vectors=vectors.astype(np.float16), directions=directions.astype(np.float16))


if __name__ == "__main__":
    main()

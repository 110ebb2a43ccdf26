"""The speech that a worker has found. Its samples wait in a file, so that memory does not grow with the video."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Sound = NDArray[np.int16]
"""One channel of samples at `RATE`."""

RATE = 16_000
WINDOW = 30 * RATE
"""The most samples that a transcriber hears at once. No utterance is longer."""


class Utterance(NamedTuple):
    """A stretch of speech on one track. All four are counted in samples, or in tracks."""

    start: int
    """From the video's first frame."""
    length: int
    track: int
    offset: int
    """Where it lies in the file of samples."""

    @property
    def end(self) -> int:
        return self.start + self.length

    def read(self, file: Path) -> Sound:
        return np.fromfile(file, np.int16, self.length, offset=2 * self.offset)

"""The features that are stored with each clip, so that no search runs the image tower on the gallery.

The stored format is rows of little-endian float32: a unit vector, its popularity and seconds. Row one is the whole
clip with its context. Each other row is a key frame, with the seconds that it stands for.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from cascade.common.vectors import unit
from cascade.errors import DamageError
from cascade.models.cpu.searches import popularity
from cascade.models.cpu.towers import WIDTH
from cascade.roles import Vector

_ROW = WIDTH + 2


class Features(NamedTuple):
    vector: Vector
    popularity: float
    frames: Vector
    frame_popularities: Vector
    frame_seconds: Vector

    @classmethod
    def of_frames(cls, frames: Vector, seconds: Vector) -> Self:
        vector = mean_of(frames, seconds)
        return cls(vector, float(popularity(vector)), frames, popularity(frames), seconds)

    @classmethod
    def joined(cls, clips: Sequence["Features"]) -> Self:
        frames = np.concatenate([clip.frames for clip in clips])
        seconds = np.concatenate([clip.frame_seconds for clip in clips])
        vector = mean_of(frames, seconds)
        popularities = np.concatenate([clip.frame_popularities for clip in clips])
        return cls(vector, float(popularity(vector)), frames, popularities, seconds)

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        if len(data) % (4 * _ROW) or len(data) < 2 * 4 * _ROW or not np.isfinite(np.frombuffer(data, "<f4")).all():
            raise DamageError("its stored features are damaged")
        rows = np.frombuffer(data, "<f4").reshape(-1, _ROW)
        return cls(rows[0, :WIDTH], float(rows[0, WIDTH]), rows[1:, :WIDTH], rows[1:, WIDTH], rows[1:, WIDTH + 1])

    def to_bytes(self) -> bytes:
        first = [*self.vector, self.popularity, self.frame_seconds.sum()]
        others = np.column_stack([self.frames, self.frame_popularities, self.frame_seconds])
        return np.vstack([first, others]).astype("<f4").tobytes()

    def with_vector(self, vector: Vector) -> Self:
        return self._replace(vector=vector, popularity=float(popularity(vector)))


def mean_of(vectors: Vector, weights: Vector) -> Vector:
    return unit(np.einsum("i,ij->j", weights, vectors))

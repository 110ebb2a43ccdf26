"""Two measures of how tiny frames differ. A tiny frame is a frame at 32x18, in YUV."""

from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

TinyFrames = NDArray[np.uint8]
"""One tiny frame, shaped (plane, row, column), or a stack of them."""

ROWS, COLUMNS = 18, 32
STILL_LEVELS = 12
"""A cell that differs by no more levels is unchanged: each keyframe codes a held picture a little differently."""

_SIDES = np.s_[:8], np.s_[-8:], np.s_[:, :14], np.s_[:, -14:]
_BLACK = 20
_BLOCK = 6, 8
# How far a block is looked for, down and across.
_REACH = (3, ROWS), (5, COLUMNS)
# Contrast this low is not stretched: in one picture, and in both.
_NOISE = 2
_FAINT = 6


def steps(frames: TinyFrames) -> NDArray[np.float64]:
    """Returns the difference between each frame and the next, in levels per cell."""
    before, after = frames[:-1], frames[1:]
    apart = np.maximum(before, after) - np.minimum(before, after)
    return np.asarray(apart.sum(axis=(1, 2, 3), dtype=np.uint32) / (ROWS * COLUMNS))


def unlikeness(one: TinyFrames, other: TinyFrames) -> float:
    """Returns the difference that motion and lighting cannot explain, as a share of the pictures' contrast."""
    if _has_a_side_unchanged(one, other):
        return 0
    pair = _without_bars(np.stack([one, other])).astype(np.float32)
    light = pair[:, 0]
    light -= light.mean(axis=(1, 2), keepdims=True)
    pair[:, 1:] -= 128
    contrasts = np.hypot(light.std(axis=(1, 2)), _NOISE)
    pair /= (contrasts * np.hypot(1, _FAINT / contrasts.max()))[:, None, None, None]
    rows, columns = (np.arange(-reach, size + reach).clip(0, size - 1) for reach, size in _REACH)
    errors = sliding_window_view(pair[1].take(rows, axis=1).take(columns, axis=2), pair[0].shape).copy()
    errors -= pair[0]
    errors = np.abs(errors, out=errors).reshape(-1, len(one), ROWS * COLUMNS).sum(axis=1)
    return float((errors @ _blocks()).min(axis=0).sum()) / (ROWS * COLUMNS)


def _has_a_side_unchanged(one: TinyFrames, other: TinyFrames) -> bool:
    """Whether a side that is not blank stays the same. The change is then a caption, a panel or a passing object."""
    changed = (np.maximum(one, other) - np.minimum(one, other)).max(axis=0) > STILL_LEVELS
    return any(not changed[side].any() and one[0][side].std() > _FAINT for side in _SIDES)


def _without_bars(pair: TinyFrames) -> TinyFrames:
    """Crops black bars, which would make any two pictures alike, and stretches the rest to the full size."""
    lit = pair[:, 0].max(axis=0) > _BLACK
    if not lit.any():
        return pair
    for axis, size in enumerate((ROWS, COLUMNS)):
        first, last = np.flatnonzero(lit.any(axis=1 - axis))[[0, -1]]
        # Bars come in pairs, and the cell at a bar's edge is partly bar.
        if bar := min(first, size - 1 - last, size // 3):
            pair = pair.take(bar + 1 + np.arange(size) * (size - 2 * bar - 2) // size, axis=axis + 2)
    return pair


@lru_cache
def _blocks() -> NDArray[np.float32]:
    """Which block each cell is in, as a matrix that sums the blocks."""
    rows, columns = np.indices((ROWS, COLUMNS)).reshape(2, -1)
    block = rows // _BLOCK[0] * (COLUMNS // _BLOCK[1]) + columns // _BLOCK[1]
    return np.asarray(block[:, None] == np.unique(block), np.float32)

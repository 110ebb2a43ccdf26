"""Measures of how tiny frames differ. A tiny frame is a frame at 32x18, in YUV."""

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
# At least this share of each row or column of a border is within so many levels of the corners' colour.
_PLAIN = 5
_PLAIN_SHARE = 0.6
# A picture between other borders takes up this share of the frame or more, and so much of it changes at a cut.
_LEAST_PICTURE = 0.2
_CHANGED_SHARE = 0.6
_BLOCK = 6, 8
# How far a block is looked for, down and across.
_REACH = (3, ROWS), (5, COLUMNS)
# Contrast this low is not stretched: in one picture, and in both.
_NOISE = 2
_FAINT = 6
_YUV_BLACK = np.array([16, 128, 128], np.float32)[:, None, None]
_TO_INTENSITY = np.array([1, 0.47, 0.22], np.float32)
_TINT = 0.1
# How far a picture's edges are looked for in another: up and down, and to the left and right.
_EDGE_REACH = (2, 2), (3, 3)
# The edges of unrelated real pictures correlate by up to about 0.27.
_SAME_EDGES = 0.32
# A few edges may agree by chance, so a picture counts as having at least this many.
_FEWEST_EDGES = 30


def steps(frames: TinyFrames) -> NDArray[np.float64]:
    """Returns the difference between each frame and the next, in levels per cell."""
    before, after = frames[:-1], frames[1:]
    apart = np.maximum(before, after) - np.minimum(before, after)
    return np.asarray(apart.sum(axis=(1, 2, 3), dtype=np.uint32) / (ROWS * COLUMNS))


def unlikeness(one: TinyFrames, other: TinyFrames) -> float:
    """Returns the difference that motion and lighting cannot explain, as a share of the pictures' contrast."""
    if _has_a_side_unchanged(one, other):
        return 0
    pair = without_borders(np.stack([one, other])).astype(np.float32)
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


def is_relit(one: TinyFrames, other: TinyFrames) -> bool:
    """Whether two frames show one view in light of different colours: the colours differ, and the edges do not."""
    pair = np.stack([one, other])
    rows, columns = _within_borders(pair)
    pair = pair[..., rows, columns]
    if colour_change(pair) < _TINT:
        return False
    light = intensity(pair)
    edges = np.diff(light, axis=2)[:, :-1] + 1j * np.diff(light, axis=1)[:, :, :-1]
    # Another light makes an edge stronger or weaker, so its direction counts for more than its strength.
    edges /= np.abs(edges) + np.abs(edges).mean(axis=(1, 2), keepdims=True) / 2 + 0.5
    # A logo or a caption stays as it is across a cut, while a light changes all that is not dark.
    overlaid = (np.ptp(pair, axis=0).max(axis=0) <= STILL_LEVELS) & (pair[0, 0] > 2 * _BLACK)
    edges[:, sliding_window_view(np.pad(overlaid, 1), (4, 4)).any(axis=(2, 3))] = 0
    for axis in (1, 2):  # Unrelated pictures may share a horizon, or the edge of a panel.
        edges -= edges.mean(axis=axis, keepdims=True)
    shifted = sliding_window_view(np.pad(edges[1], _EDGE_REACH), edges[0].shape)
    strengths = (np.abs(edges) ** 2).sum(axis=(1, 2)).clip(_FEWEST_EDGES)
    if strengths.min() < strengths.max() / 2:  # One is blank but for a logo, as at the bottom of a fade.
        return False
    correlation = (shifted * edges[0].conj()).real.sum(axis=(2, 3)).max() / np.sqrt(strengths.prod())
    # The fewer cells lie within the borders, the better they may agree by chance.
    return bool(correlation > _SAME_EDGES * (ROWS * COLUMNS / overlaid.size) ** 0.3)


def colour_change(pair: TinyFrames) -> float:
    """Returns how far hue and saturation differ in two frames: 0 for dimming, and about 0.5 from white light to red."""
    colours = (pair - _YUV_BLACK)[:, 1:] / (intensity(pair).clip(0)[:, None] + _NOISE)
    return float(np.abs(colours[0] - colours[1]).mean())


def intensity(frames: TinyFrames) -> NDArray[np.float32]:
    """Returns the mean of red, green and blue in a stack of frames. Luma hardly shows what blue light falls on."""
    return np.asarray(np.tensordot(_TO_INTENSITY, frames - _YUV_BLACK, (0, 1)))


def without_borders(frames: TinyFrames) -> TinyFrames:
    """Crops the borders of a stack of frames, which would make any two alike, and stretches the rest to full size."""
    for axis, (part, size) in enumerate(zip(_within_borders(frames), (ROWS, COLUMNS), strict=True), 2):
        if part.stop - part.start < size:
            frames = frames.take(part.start + np.arange(size) * (part.stop - part.start) // size, axis=axis)
    return frames


def _within_borders(frames: TinyFrames) -> tuple[slice, slice]:
    """Returns the rows and columns within the borders that all these frames have."""
    apart = np.ptp(frames, axis=0).max(axis=0)
    rows, columns = _within_plain_borders(frames, apart)
    changed = apart > STILL_LEVELS
    if band := _band(changed[rows], columns):
        return rows, band
    return _band(changed[:, columns].T, rows) or rows, columns


def _band(changed: NDArray[np.bool_], columns: slice) -> slice | None:
    """Returns the one band of these columns that changes from top to bottom, if all beside it stands still.

    That finds a picture that is off centre, or lies on a gradient or a pattern.
    """
    found = np.flatnonzero(changed[:, columns].any(axis=0)) + columns.start
    width = found[-1] + 1 - found[0] if len(found) else 0
    if width * len(changed) < _LEAST_PICTURE * ROWS * COLUMNS or width >= columns.stop - columns.start - 2:
        return None
    # The cell at a border's edge is partly border.
    band = slice(found[0] + (found[0] > columns.start), found[-1] + (found[-1] + 1 == columns.stop))
    picture = changed[:, band]
    return band if min(picture.mean(), picture[:, 0].mean(), picture[:, -1].mean()) > _CHANGED_SHARE else None


def _within_plain_borders(frames: TinyFrames, apart: TinyFrames) -> tuple[slice, slice]:
    """Returns the rows and columns between borders in black or any plain colour, which may differ by frame."""
    colours = np.median(frames[:, :, :: ROWS - 1, :: COLUMNS - 1], axis=(2, 3), keepdims=True).astype(np.uint8)
    near = (np.maximum(frames, colours) - np.minimum(frames, colours)).max(axis=1) <= _PLAIN
    plain = (near | (frames[:, 0] <= _BLACK)).all(axis=0)
    changing = ~plain & (apart > _PLAIN)

    def within(across: int, size: int) -> slice:
        # A border may bear a logo or a caption that does not change.
        picture = np.flatnonzero(changing.any(axis=across) | (plain.mean(axis=across) < _PLAIN_SHARE))
        # Borders come in pairs, and the cell at a border's edge is partly border.
        border = min(picture[0], size - 1 - picture[-1], size * 3 // 8) if len(picture) else 0
        return slice(border + 1, size - border - 1) if border else slice(0, size)

    return within(1, ROWS), within(0, COLUMNS)


def _has_a_side_unchanged(one: TinyFrames, other: TinyFrames) -> bool:
    """Whether a side that is not blank stays the same. The change is then a caption, a panel or a passing object."""
    changed = (np.maximum(one, other) - np.minimum(one, other)).max(axis=0) > STILL_LEVELS
    return any(not changed[side].any() and one[0][side].std() > _FAINT for side in _SIDES)


@lru_cache
def _blocks() -> NDArray[np.float32]:
    """Which block each cell is in, as a matrix that sums the blocks."""
    rows, columns = np.indices((ROWS, COLUMNS)).reshape(2, -1)
    block = rows // _BLOCK[0] * (COLUMNS // _BLOCK[1]) + columns // _BLOCK[1]
    return np.asarray(block[:, None] == np.unique(block), np.float32)

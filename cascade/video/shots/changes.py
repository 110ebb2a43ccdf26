"""Finds fades, cuts and dissolves in a sequence of tiny frames.

Each kind has a cheap test that runs on every frame. For the few that pass, the two sides must also be unlike, and not
merely lit in another colour.
"""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cascade.video.scans import SECOND
from cascade.video.shots.tiny_frames import (
    TinyFrames,
    colour_change,
    intensity,
    is_relit,
    steps,
    unlikeness,
    without_borders,
)

CONTEXT = 6 * SECOND
"""How far to either side of a change its tests look."""

_UNLIKE = 0.55
_UNLIKE_IN_CALM = 0.42
# The two sides of a gradual change are further apart in time, so motion alone makes them more unlike.
_UNLIKE_GRADUALLY = 0.65

_BLANK_CONTRAST = 3.5
_LONGEST_BLANK = 1.25
_LONGEST_RAMP = 2.5

_LEAST_STEP = 8
# Footage at 4 frames a second still has two steps of its own to each side.
_AROUND = 0.6
_LONGEST_FLASH = 0.5
# Frames this far apart say nothing about each other's motion.
_SLIDE = 2

_HALF_DISSOLVES = (0.06, 0.15, 0.3, 0.5, 0.8, 1.2, 2)
_OFF_BLEND = 0.1
_NEARLY_BLACK = 40
_TOO_DARK = 5
_OTHER_COLOUR = 0.25


class Change(NamedTuple):
    """A change of shot. Its times are stamps."""

    kind: Literal["cut", "fade", "dissolve"]
    after: int
    """The last frame that is known to be of the old shot."""
    at: int
    """The first frame of the new shot."""


def changes(stamps: NDArray[np.int64], frames: TinyFrames) -> list[Change]:
    stretch = _Stretch(stamps, frames)
    found = [*stretch.fades(), *stretch.cuts(), *stretch.dissolves()]
    return sorted(found, key=lambda change: change.at)


class _Stretch:
    def __init__(self, stamps: NDArray[np.int64], frames: TinyFrames) -> None:
        self._stamps, self._frames = stamps, frames
        self._pictures = without_borders(frames)
        self._times = (stamps - stamps[0]) / SECOND
        self._explained = np.zeros(len(stamps), bool)  # The step into each frame is part of a change, or of a flash.

    def fades(self) -> Iterator[Change]:
        """Finds where the contrast sinks to nothing, and returns with another picture."""
        times, contrast = self._times, self._pictures[:, 0, ::2, ::2].std(axis=(1, 2), dtype=np.float32)
        before, after = (contrast[self._away(seconds)] for seconds in (-0.15, 0.15))
        # A quick fade may have no frame at its very bottom.
        blank = (contrast < _BLANK_CONTRAST) | (contrast < 0.35 * np.minimum(before, after))
        for first, stop in np.flatnonzero(np.diff(blank, prepend=False, append=False)).reshape(-1, 2):
            if first == 0 or stop == len(times) or times[stop] - times[first] > _LONGEST_BLANK:
                continue
            start, end = first - 1, stop
            while before[start] > 1.05 * contrast[start] and times[first] - times[start] < _LONGEST_RAMP:
                start -= 1
            while after[end] > 1.05 * contrast[end] and times[end] - times[stop] < _LONGEST_RAMP:
                end += 1
            self._explained[start + 1 : end + 1] = True
            old = start + np.flatnonzero(contrast[start:first] >= 0.7 * contrast[start])[-1]
            new = stop + np.flatnonzero(contrast[stop : end + 1] >= 0.7 * contrast[end])[0]
            if self._unlike(old, new) > _UNLIKE_GRADUALLY and not self._is_relit(old, new):
                yield self._change("fade", (first + stop) // 2)

    def cuts(self) -> Iterator[Change]:
        """Finds where one frame difference stands out from those around it, and the old picture does not come back."""
        sizes = np.append(0, steps(self._frames))
        firsts, lasts = self._away(-_AROUND), self._away(_AROUND)
        for at in np.flatnonzero((sizes > _LEAST_STEP) & ~self._explained):
            is_slide = self._times[at] - self._times[at - 1] > _SLIDE
            others = [] if is_slide else [*range(firsts[at], at), *range(at + 1, lasts[at] + 1)]
            others.sort(key=sizes.__getitem__)
            # The largest other step may be another cut, so it is the next largest that tells of motion.
            standing = sizes[at] / (sum(sizes[others[-2:-1]]) + 2)
            least = _UNLIKE_IN_CALM if standing > 6 else _UNLIKE
            if is_slide:
                least = _UNLIKE_GRADUALLY
            if standing < 1.15 or (unlike := self._unlike(at - 1, at)) < least:
                continue
            # In a fast pan or a shake, other steps are about as large, and motion explains them no better.
            rivals = {*others[-2:-1], *({at - 1, at + 1} & {*others})}
            if any(3 * sizes[rival] > sizes[at] and 1.7 * self._unlike(rival - 1, rival) > unlike for rival in rivals):
                continue
            self._explained[at] = True
            # A cut may be spread over a few frames, and each of those has the edges of both shots.
            spread = [step for step in range(at - 2, at + 3) if 0 < step < len(sizes) and 2 * sizes[step] > sizes[at]]
            if self._is_relit(spread[0] - 1, spread[-1]):
                continue
            if min(self._return(at - 1, at, _LONGEST_FLASH), self._return(at, at - 1, -_LONGEST_FLASH)) > least:
                yield self._change("cut", at)

    def dissolves(self) -> Iterator[Change]:
        """Finds frames that are halfway between two unlike ones, and have lost as much sharpness as a blend would."""
        explained = np.cumsum(self._explained)
        coarse = _coarse(self._frames)
        candidates: list[tuple[float, float, int, int, int]] = []
        for half in _HALF_DISSOLVES:
            starts, ends = self._away(-half), self._away(half)
            apart = _power(coarse[starts] - coarse[ends]) + 4
            off = _power(coarse - (coarse[starts] + coarse[ends]) / 2) / apart
            possible = (apart > 40) & (off < _OFF_BLEND) & (explained[starts] == explained[ends])
            fit = np.flatnonzero(possible & (self._times[ends] - self._times[starts] < CONTEXT / SECOND))
            fit = fit[abs(self._sharpness_lost(starts[fit], fit, ends[fit]) - 1) < 0.4]
            candidates += zip(apart[fit] / (off[fit] + 0.03), off[fit], starts[fit], fit, ends[fit], strict=True)
        taken, tried = np.zeros(len(explained), bool), np.zeros(len(explained), int)
        for _, doubt, start, at, end in sorted(candidates, reverse=True):
            if taken[start : end + 1].any() or tried[at] > 1:
                continue
            tried[(start + at) // 2 : (at + end) // 2 + 1] += 1
            if self._unlike(start, end) > _UNLIKE_GRADUALLY + 3 * (doubt - 0.015):
                taken[start : end + 1] = True
                if self._is_relit(start, end) or self._stays_sharp(start, at, end):
                    continue
                # A fade from black or to it is all part of the shot. Otherwise a film's first second would be a clip.
                black = [place for place in (start, end) if self._pictures[place, 0].max() < _NEARLY_BLACK]
                yield self._change("dissolve", max(1, black[0]) if black else at)

    def _sharpness_lost(
        self, starts: NDArray[np.intp], at: NDArray[np.intp], ends: NDArray[np.intp]
    ) -> NDArray[np.floating]:
        """Returns the sharpness lost at `at`: 1 for a blend, even of shots that move, and 0 for motion alone."""
        old, middle, new = (_edges(self._frames[places]) for places in (starts, at, ends))
        return ((_power(old) + _power(new)) / 2 - _power(middle) + 1) / (_power(old - new) / 4 + 1)

    def _stays_sharp(self, start: int, at: int, end: int) -> bool:
        """Whether the colours change much while frame `at` is sharper than a blend, once all are equally bright.

        That tells a slow change of light from a dissolve, also where too much has moved for `is_relit`.
        """
        pictures = self._pictures[[start, at, end]]
        light = intensity(pictures)
        levels = light.mean(axis=(1, 2))
        if levels.min() < _TOO_DARK or colour_change(pictures[::2]) < _OTHER_COLOUR:
            return False
        old, middle, new = np.split(_edges((light / levels[:, None, None])[:, None]), 3)
        share = levels[0] / (levels[0] + levels[2])
        lost = share * _power(old) + (1 - share) * _power(new) - _power(middle)
        return bool(lost[0] < 0.35 * share * (1 - share) * _power(old - new)[0])

    def _return(self, seen: int, since: int, seconds: float) -> float:
        """Returns how unlike frame `seen` is to the most similar frame within `seconds` of frame `since`."""
        reach = np.searchsorted(self._times, self._times[since] + seconds)
        others = np.arange(since + 1, reach) if seconds > 0 else np.arange(reach, since)
        if not len(others):
            return np.inf
        distances = np.abs(self._frames[others].astype(np.int16) - self._frames[seen]).sum(axis=(1, 2, 3))
        return self._unlike(seen, others[distances.argmin()])

    def _away(self, seconds: float) -> NDArray[np.intp]:
        """Returns, for each frame, the nearest frame that is at least `seconds` later, or earlier if negative."""
        goals = self._times + seconds
        places = self._times.searchsorted(goals, "right") - 1 if seconds < 0 else self._times.searchsorted(goals)
        return np.asarray(places.clip(0, len(self._times) - 1))

    def _unlike(self, one: int, other: int) -> float:
        return unlikeness(self._frames[one], self._frames[other])

    def _is_relit(self, one: int, other: int) -> bool:
        return is_relit(self._frames[one], self._frames[other])

    def _change(self, kind: Literal["cut", "fade", "dissolve"], at: int) -> Change:
        return Change(kind, int(self._stamps[at - 1]), int(self._stamps[at]))


def _coarse(frames: TinyFrames) -> NDArray[np.float32]:
    """Shrinks the frames to 8x6, where most motion stays within a cell."""
    rows = frames.reshape(len(frames), -1, 3, frames.shape[-1]).sum(axis=2, dtype=np.uint16)
    return (sum(rows[..., column::4] for column in range(4)) / np.float32(12)).reshape(len(frames), -1)


def _edges(frames: TinyFrames | NDArray[np.float32]) -> NDArray[np.float32]:
    light = frames[:, 0].astype(np.float32)
    corner = light[:, :-1, :-1]
    edges = np.stack([light[:, 1:, :-1] - corner, light[:, :-1, 1:] - corner], axis=1)
    return edges.reshape(len(edges), np.prod(edges.shape[1:]))


def _power(rows: NDArray[np.float32]) -> NDArray[np.float32]:
    return np.asarray(np.einsum("ij,ij->i", rows, rows) / rows.shape[1])

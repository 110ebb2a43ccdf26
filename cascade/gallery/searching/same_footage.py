"""Recognises the hit that a source file was taken from, such as a still of it or a copy in another container.

A copy with the same bytes is masked by its hash. Others are told by their pixels, which needs no model. That can err,
so such a hit is only marked, and keeps its rank.
"""

import asyncio
import io
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from cascade.common import timing
from cascade.common.tasks import each
from cascade.errors import CovrageError
from cascade.footage import View
from cascade.format.layout import pack_key
from cascade.results import Hit
from cascade.roles import Candidate, Source
from cascade.storage.store import Store
from cascade.video import packs

_CHECKED_HITS = 5
_SIZE = (24, 24)
# These are root mean square differences of 8-bit values. Encoding a frame again changes it by less than the first.
_NOISE, _MOST = 2.5, 30.0
# A frame from between two stored ones differs from the nearer by about half of their difference.
_SHARE_OF_STEP = 0.6


async def mark_source(
    store: Store, view: View, source: Source, start: float, hits: Sequence[Hit], found: dict[str, Candidate]
) -> None:
    """Sets `is_source` among the leading hits. `start` is where the source begins in its file."""
    own = (await source.footage(view)).pack
    if own is None:
        return
    frames, times = await asyncio.to_thread(_tiny_frames, own)

    async def check(hit: Hit) -> None:
        # The mark is a courtesy, so a clip that cannot be read goes without it.
        with suppress(CovrageError, OSError):
            stored, _ = await asyncio.to_thread(_tiny_frames, await store.get(pack_key(found[hit.id].key, view)))
            hit.is_source = is_same_footage(frames, (hit.start <= start + times) & (start + times < hit.end), stored)

    with timing.span("compare with source", "storage"):
        await each(check, hits[:_CHECKED_HITS])


def is_same_footage(source: NDArray[np.float32], during: NDArray[np.bool_], clip: NDArray[np.float32]) -> bool:
    """Whether the clip shows most of the source's frames, or most of those that are `during` the clip's own time."""
    steps = np.diag(_differences(clip, clip), 1)
    tolerance = np.clip(_SHARE_OF_STEP * np.median(steps), _NOISE, _MOST) if len(steps) else _NOISE
    shown = _differences(source, clip).min(axis=1) <= tolerance
    return bool(shown.mean() > 0.5 or (during.any() and shown[during].mean() > 0.5))


def _differences(first: NDArray[np.float32], second: NDArray[np.float32]) -> NDArray[np.float32]:
    found: NDArray[np.float32] = np.sqrt(np.square(first[:, None] - second[None]).mean(axis=-1))
    return found


def _tiny_frames(pack: bytes) -> tuple[NDArray[np.float32], NDArray[np.float64]]:
    jpegs, times, _, _ = packs.parts(pack)
    frames = []
    for encoded in jpegs:
        picture = Image.open(io.BytesIO(encoded), formats=["JPEG"])
        # Decoding at a fraction of the size is several times faster.
        picture.draft("RGB", (2 * _SIZE[0], 2 * _SIZE[1]))
        frames.append(np.asarray(picture.resize(_SIZE, Image.Resampling.BOX), np.float32).ravel())
    return np.stack(frames), np.array(times)

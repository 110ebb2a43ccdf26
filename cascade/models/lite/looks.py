"""A clip's *look*: its labels, texture and colours. It is stored, so a search runs no image model on the gallery."""

import asyncio
from typing import NamedTuple, Self
from weakref import WeakValueDictionary

import numpy as np
from cachetools import LRUCache

from cascade.common import timing
from cascade.errors import DamageError
from cascade.footage import Footage, FrameLoader
from cascade.models.lite import colours, image_model
from cascade.models.lite.text_model import on_model_thread
from cascade.roles import Vector

_ENDS = np.cumsum([image_model.LABELS, image_model.IMAGE_WIDTH, len(colours.NAMES)])


class Look(NamedTuple):
    labels: Vector
    texture: Vector
    colours: Vector

    def to_bytes(self) -> bytes:
        return np.concatenate(self).astype("<f4").tobytes()

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        if len(data) != 4 * _ENDS[-1] or not np.isfinite(np.frombuffer(data, "<f4")).all():
            raise DamageError("its stored features are damaged")
        return cls(*np.split(np.frombuffer(data, "<f4"), _ENDS[:-1]))


# An uploaded source is asked for by the embedder and by every page of the reranker. A look takes 7 kB.
_recent: LRUCache[str, Look] = LRUCache(4096)
_locks: WeakValueDictionary[tuple[object, str], asyncio.Lock] = WeakValueDictionary()


async def recall(loader: FrameLoader, footage: Footage) -> Look:
    """The stored look of a gallery clip; any other footage goes through the image model."""
    if (stored := await loader.features(footage)) is None:
        return await look_at(loader, footage)
    with footage.naming_damage():
        return Look.from_bytes(stored)


async def look_at(loader: FrameLoader, footage: Footage) -> Look:
    key = footage.cache_key
    async with timing.holding(_locks.setdefault((asyncio.get_running_loop(), key), asyncio.Lock()), "shared load"):
        if known := await on_model_thread(_recent.get, key):
            return known
        images = (await loader.frames(footage)).images
        look = Look(*await image_model.encode_image(images), await asyncio.to_thread(colours.in_pixels, images))
        await on_model_thread(_recent.__setitem__, key, look)
        return look

"""What the profile knows about a clip. It is stored at indexing, so a search needs no image model for the gallery."""

from typing import NamedTuple, Self

import numpy as np
from cachetools import LRUCache

from cascade.errors import StorageError
from cascade.footage import Footage, FrameLoader, Images
from cascade.models.lite import colours, networks
from cascade.roles import Vector

_ENDS = np.cumsum([networks.LABELS, networks.IMAGE_WIDTH, len(colours.NAMES)])


class Look(NamedTuple):
    labels: Vector
    texture: Vector
    colours: Vector

    def to_bytes(self) -> bytes:
        return np.concatenate(self).astype("<f4").tobytes()

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        if len(data) != 4 * _ENDS[-1]:
            raise StorageError("a clip's stored features are damaged; index its video again with --replace")
        return cls(*np.split(np.frombuffer(data, "<f4"), _ENDS[:-1]))


# An uploaded source is asked for by the embedder and by every page of the reranker. A look takes 7 kB.
_recent: LRUCache[str, Look] = LRUCache(4096)


async def recall(loader: FrameLoader, footage: Footage) -> Look:
    """The stored look of a gallery clip; any other footage goes through the image model."""
    stored = await loader.features(footage)
    return Look.from_bytes(stored) if stored else await look_at(loader, footage)


async def look_at(loader: FrameLoader, footage: Footage) -> Look:
    if known := await networks.on_model_thread(_recent.get, footage.cache_key):
        return known
    frames = await loader.frames(footage)
    return await networks.on_model_thread(_look, footage.cache_key, frames.images)


def _look(key: str, images: Images) -> Look:
    if key not in _recent:
        _recent[key] = Look(*networks.see(images), colours.in_pixels(images))
    return _recent[key]

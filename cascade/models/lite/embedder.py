"""Embeds clips and queries."""

import asyncio
import json
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np

from cascade.footage import Footage, FrameLoader, Images
from cascade.models.lite import networks
from cascade.models.lite.weights import IMAGE_MODEL, TEXT_MODEL, model_file
from cascade.roles import Embedding, Space, Vector
from cascade.vectors import unit

_THREAD = ThreadPoolExecutor(1, thread_name_prefix="lite")


@cache
def _labels() -> tuple[Vector, Vector]:
    names = json.loads(model_file(IMAGE_MODEL, "config.json").read_bytes())["id2label"].values()
    rows = networks.read([name.split(",")[0] for name in names])
    return unit(rows - rows.mean(0)), rows.mean(0)


def _clip(images: Images) -> Vector:
    features, logits = networks.see(images)
    odds = np.exp(logits / 2)
    meaning = unit((odds / odds.sum(1, keepdims=True)).mean(0) @ _labels()[0])
    return unit(np.concatenate([meaning, unit(unit(features).mean(0))]))


def _text(text: str) -> Vector:
    return unit(networks.read([text])[0] - _labels()[1])


class LiteEmbedder:
    def __init__(self, loader: FrameLoader) -> None:
        self._loader = loader

    async def space(self) -> Space:
        return Space(1152, {"image_model": IMAGE_MODEL, "text_model": TEXT_MODEL, "recipe": 0})

    async def embed_clip(self, clip: Footage) -> Embedding:
        frames = await self._loader.frames(clip)
        return Embedding(await asyncio.wrap_future(_THREAD.submit(_clip, frames.images)))

    async def embed_query(self, source: Footage | None, text: str | None) -> Vector:
        vector = (await self.embed_clip(source)).vector if source else np.zeros(1152, np.float32)
        if text:
            vector[:384] = await asyncio.wrap_future(_THREAD.submit(_text, text))
        return unit(vector)

    async def probe(self, images: Images) -> Vector:
        rows = images[:, ::16, ::16].reshape(len(images), -1)
        return unit(rows.astype(np.float32) - 127.5)

    async def check_health(self) -> None:
        pass

    async def close(self) -> None:
        pass

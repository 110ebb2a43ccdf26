"""The lite profile: an image classifier and a sentence encoder, on any CPU."""

import asyncio

from pydantic import JsonValue

from cascade.errors import ModelError
from cascade.footage import FrameLoader
from cascade.models import LoadedGenerator
from cascade.models.lite.roles import LiteEmbedder, LiteReranker
from cascade.models.lite.vocabulary import FINGERPRINT
from cascade.models.lite.weights import download
from cascade.settings import Settings


def identity(settings: Settings) -> dict[str, JsonValue]:
    """All that shapes the answers."""
    return {**FINGERPRINT}


async def load_embedder(settings: Settings, loader: FrameLoader) -> LiteEmbedder:
    await asyncio.to_thread(download)
    return LiteEmbedder(loader)


async def load_reranker(settings: Settings, loader: FrameLoader) -> LiteReranker:
    await asyncio.to_thread(download)
    return LiteReranker(loader)


async def load_generator(settings: Settings, loader: FrameLoader) -> LoadedGenerator:
    raise ModelError("the lite profile has no describer or verifier")

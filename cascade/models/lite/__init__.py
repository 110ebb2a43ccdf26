"""The lite profile: an image classifier and a sentence encoder, on any CPU."""

from cascade.errors import ModelError
from cascade.footage import FrameLoader
from cascade.models import LoadedGenerator, LoadedReranker
from cascade.models.lite.embedder import LiteEmbedder
from cascade.settings import Settings


async def load_embedder(settings: Settings, loader: FrameLoader) -> LiteEmbedder:
    return LiteEmbedder(loader)


async def load_reranker(settings: Settings, loader: FrameLoader) -> LoadedReranker:
    raise ModelError("the lite profile has no reranker")


async def load_generator(settings: Settings, loader: FrameLoader) -> LoadedGenerator:
    raise ModelError("the lite profile has no describer or verifier")

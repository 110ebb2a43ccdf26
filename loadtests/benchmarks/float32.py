"""The cpu profile's recipe on transformers' float32 towers, as a `service.family` to compare it with."""

from typing import Any, cast

from cascade.footage import FrameLoader
from cascade.models import cpu
from cascade.models.cpu.cpu_roles import CpuEmbedder, CpuReranker
from cascade.models.cpu.encoder import Encoder
from cascade.models.cpu.towers import QuantisedTowers
from cascade.models.siglip.checkpoint import locate
from cascade.models.siglip.towers import Towers
from cascade.settings import Settings


def identity(settings: Settings) -> dict[str, Any]:
    return {**cpu.identity(settings), "precision": "float32"}


async def load_embedder(settings: Settings, loader: FrameLoader) -> CpuEmbedder:
    return CpuEmbedder(_encoder(settings, loader), identity(settings))


async def load_reranker(settings: Settings, loader: FrameLoader) -> CpuReranker:
    return CpuReranker(_encoder(settings, loader))


def _encoder(settings: Settings, loader: FrameLoader) -> Encoder:
    import torch

    torch.set_num_threads(1)
    return Encoder(cast(QuantisedTowers, Towers(locate(settings.siglip.model))), loader)

"""Roles on model servers: the Qwen models on vLLM, any vision chat model, and any transcription model.

No server is asked until it is needed.
"""

from dataclasses import asdict
from typing import Any

from cascade.footage import FrameLoader
from cascade.models.chat.prompts import read_prompts
from cascade.models.servers.embedder import ServedEmbedder
from cascade.models.servers.generator import ServedGenerator
from cascade.models.servers.reranker import ServedReranker
from cascade.models.servers.transcriber import ServedTranscriber
from cascade.settings import Settings


async def load_embedder(settings: Settings, loader: FrameLoader) -> ServedEmbedder:
    return ServedEmbedder(settings, loader)


async def load_reranker(settings: Settings, loader: FrameLoader) -> ServedReranker:
    return ServedReranker(settings, loader)


async def load_generator(settings: Settings, loader: FrameLoader) -> ServedGenerator:
    return ServedGenerator(settings, loader)


async def load_transcriber(settings: Settings, loader: FrameLoader) -> ServedTranscriber:
    return ServedTranscriber(settings)


def identity(settings: Settings) -> dict[str, Any]:
    """The settings that shape the servers' answers, as JSON."""
    shaping = {"url", "model", "api", "extra_body"}
    return {
        **{role: getattr(settings.remote, role).model_dump(include=shaping) for role in settings.remote.models},
        "generation": settings.qwen.generation.model_dump(),
        "prompts": asdict(read_prompts(settings.qwen.prompts)),
    }

"""The paper's three Qwen models, on vLLM or transformers. Importing this loads neither."""

from dataclasses import asdict
from typing import Any

from cascade.footage import FrameLoader
from cascade.models.chat.prompts import read_prompts
from cascade.models.qwen.loading import load_inputs, load_runner
from cascade.models.qwen.qwen_roles import QwenEmbedder, QwenGenerator, QwenReranker
from cascade.settings import Settings
from cascade.settings.profiles import ROLES


async def load_embedder(settings: Settings, loader: FrameLoader) -> QwenEmbedder:
    inputs = await load_inputs(settings, "embedder")
    inputs.check_pooled_token()
    return QwenEmbedder(settings, loader, inputs, await load_runner(settings, inputs))


async def load_reranker(settings: Settings, loader: FrameLoader) -> QwenReranker:
    inputs = await load_inputs(settings, "reranker")
    return QwenReranker(settings, loader, inputs, await load_runner(settings, inputs))


async def load_generator(settings: Settings, loader: FrameLoader) -> QwenGenerator:
    inputs = await load_inputs(settings, "generator")
    return QwenGenerator(settings, loader, inputs, await load_runner(settings, inputs))


def identity(settings: Settings) -> dict[str, Any]:
    """The settings that shape the models' answers, as JSON."""
    qwen = settings.qwen
    shaping = {"model", "revision", "dtype", "quantization", "processor_args"}
    return {
        **{role: qwen.deployed(role, settings.profile).model_dump(mode="json", include=shaping) for role in ROLES},
        "generation": qwen.generation.model_dump(),
        "prompts": asdict(read_prompts(qwen.prompts)),
    }

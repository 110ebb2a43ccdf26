"""The largest inputs that the settings allow, which an engine must have room for."""

from dataclasses import astuple

from cascade.footage import View
from cascade.models.qwen.inputs import Inputs
from cascade.settings import Settings

# A byte-level tokenizer never needs more than a token a byte.
_TOKENS_A_CHARACTER = 4
_TOKENS_A_TIME = len("<999999.9 seconds>") + 2
_TEMPLATE_TOKENS = 256


def context_tokens(settings: Settings, inputs: Inputs) -> int:
    """Square clips with every frame, the longest text, and for the generator the longest reply."""
    reply = settings.qwen.generation.max_tokens
    edit = settings.limits.edit_characters * _TOKENS_A_CHARACTER
    text = edit + reply if inputs.role == "generator" else max(edit, reply)
    wording = sum(len(prompt.encode()) for prompt in astuple(inputs.prompts)) + _TEMPLATE_TOKENS
    step_tokens = (side(settings, inputs) // inputs.cell) ** 2 + _TOKENS_A_TIME
    return clip_count(inputs) * steps(settings, inputs) * step_tokens + text + wording


def clip_count(inputs: Inputs) -> int:
    return 1 if inputs.role == "embedder" else 2


def side(settings: Settings, inputs: Inputs) -> int:
    sides = [view.size for view in _views(settings, inputs)]
    return inputs.fitted(max(*sides, settings.frames.probe.size) if inputs.role == "embedder" else max(sides))


def steps(settings: Settings, inputs: Inputs) -> int:
    return -(-max(view.budget for view in _views(settings, inputs)) // inputs.frames_per_step)


def _views(settings: Settings, inputs: Inputs) -> list[View]:
    frames = settings.frames
    views = {"embedder": [frames.embed], "reranker": [frames.rerank], "generator": [frames.describe, frames.verify]}
    return views[inputs.role]

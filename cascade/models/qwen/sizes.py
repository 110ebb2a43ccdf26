"""Estimates the largest input that the settings allow, and the batch size that fits in memory beside it.

The estimates in docs/models.md follow from this. A token's cache is 112 KiB in the 2B models, 144 in Reranker-8B and
32 in Qwen3.5, where only 8 of 32 layers have one. The longest inputs are 20,300, 19,400 and 25,000 tokens. The weights
are the files' sizes as other projects list them, and for Reranker-8B two bytes for each of 8.8 billion parameters.
"""

from dataclasses import astuple

from cascade.footage import View
from cascade.models.chat.chats import fitted
from cascade.models.qwen.inputs import Inputs
from cascade.settings import Settings

# A byte-level tokenizer never needs more than a token a byte.
_TOKENS_A_CHARACTER = 4
_TOKENS_A_TIME = len("<999999.9 seconds>") + 2
_TEMPLATE_TOKENS = 256

# vLLM's own choices for an H100: in a server, and offline for the reranker, which is handed whole pages at once.
_MOST_BATCH = {"embedder": 8192, "reranker": 16384, "generator": 8192}
_LEAST_BATCH = 2048
# Our allowances: CUDA graphs and Qwen3.5's recurrent state, and a token's activations in the 8B model and its tower.
_FIXED_BYTES = {"embedder": 1 << 30, "reranker": 1 << 30, "generator": 2 << 30}
_BYTES_A_BATCHED_TOKEN = 256 << 10


def context_tokens(settings: Settings, inputs: Inputs) -> int:
    """Returns the longest context: square clips with every frame, the longest text, and the generator's reply."""
    reply = settings.qwen.generation.max_tokens
    edit = settings.limits.edit_characters * _TOKENS_A_CHARACTER
    text = edit + reply if inputs.role == "generator" else max(edit, reply)
    wording = sum(len(prompt.encode()) for prompt in astuple(inputs.prompts)) + _TEMPLATE_TOKENS
    step_tokens = (side(settings, inputs) // inputs.cell) ** 2 + _TOKENS_A_TIME
    return clip_count(inputs) * steps(settings, inputs) * step_tokens + text + wording


def batch_tokens(settings: Settings, inputs: Inputs, gpu_bytes: int) -> int:
    """Returns the tokens per engine step. They may take half of the spare memory; the KV cache gets the rest."""
    deployed, text = inputs.deployed, inputs.config.get_text_config()
    width = 4 if deployed.dtype == "float32" else 2
    weights = sum(file.stat().st_size for file in inputs.folder.glob("*.safetensors")) * width / 2
    layers = text.num_hidden_layers - getattr(text, "layer_types", []).count("linear_attention")
    cache = context_tokens(settings, inputs) * layers * text.num_key_value_heads * text.head_dim * 2 * width
    spare = gpu_bytes * deployed.memory_share - (weights + cache) / deployed.tensor_parallel - _FIXED_BYTES[inputs.role]
    tokens = _MOST_BATCH[inputs.role]
    while tokens > _LEAST_BATCH and tokens * _BYTES_A_BATCHED_TOKEN > spare / 2:
        tokens //= 2
    return tokens


def clip_count(inputs: Inputs) -> int:
    return 1 if inputs.role == "embedder" else 2


def side(settings: Settings, inputs: Inputs) -> int:
    sides = [view.size for view in _views(settings, inputs)]
    return fitted(max(*sides, settings.frames.probe.size) if inputs.role == "embedder" else max(sides), inputs.cell)


def steps(settings: Settings, inputs: Inputs) -> int:
    return -(-max(view.budget for view in _views(settings, inputs)) // inputs.frames_per_step)


def _views(settings: Settings, inputs: Inputs) -> list[View]:
    frames = settings.frames
    views = {"embedder": [frames.embed], "reranker": [frames.rerank], "generator": [frames.describe, frames.verify]}
    return views[inputs.role]

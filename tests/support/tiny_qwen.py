"""Tiny checkpoints of the real Qwen architectures, with random weights, and settings that run them on a CPU.

`python -m tests.support.tiny_qwen` builds them and prints their settings as JSON.
"""

import hashlib
import importlib.util
import json
import shutil
import string
from pathlib import Path

from filelock import FileLock

from cascade.settings.layers import merge
from cascade.settings.profiles import ROLES
from tests.support.components import TOOLS, missing

ENVIRONMENT = {"VLLM_ENABLE_V1_MULTIPROCESSING": "0", "VLLM_CPU_OMP_THREADS_BIND": "nobind", "OMP_NUM_THREADS": "1"}
"""For any process that starts an engine: one process and one thread for each."""

_END, _TURN_END = "<|endoftext|>", "<|im_end|>"
_MARKS = {
    "vision_start_token_id": "<|vision_start|>",
    "vision_end_token_id": "<|vision_end|>",
    "image_token_id": "<|image_pad|>",
    "video_token_id": "<|video_pad|>",
}
_TEMPLATE = (
    "{% for turn in messages %}<|im_start|>{{ turn.role }}\n"
    "{% for part in turn.content %}"
    "{% if part.type == 'text' %}{{ part.text }}"
    "{% else %}<|vision_start|><|{{ part.type }}_pad|><|vision_end|>{% endif %}"
    "{% endfor %}<|im_end|>\n{% endfor %}"
    "{% if add_generation_prompt %}<|im_start|>assistant\nOPENING{% endif %}"
)


def need(package):
    if importlib.util.find_spec(package) is None:
        missing(f"{package} is not installed: run `python -m tests.support.install_vllm`")


def checkpoints():
    """A folder with one checkpoint for each role. It is built once for each version of this file."""
    need("torchvision")
    folder = TOOLS / f"tiny-qwen-{hashlib.sha256(Path(__file__).read_bytes()).hexdigest()[:8]}"
    TOOLS.mkdir(exist_ok=True)
    with FileLock(TOOLS / "tiny-qwen.lock"):
        if not folder.exists():
            draft = TOOLS / "tiny-qwen-draft"
            shutil.rmtree(draft, ignore_errors=True)
            for seed, role in enumerate(ROLES):
                _build(role, seed, draft / role)
            draft.rename(folder)
    return folder


def tiny_settings(backend="vllm", **overrides):
    """Plain values for `Settings(**values)` or a settings file. Set `ENVIRONMENT` too."""
    if backend == "vllm":
        need("vllm")
    folder = checkpoints()
    engine = {"enforce_eager": True, "skip_mm_profiling": True, "kv_cache_memory_bytes": 128 << 20, "max_num_seqs": 16}
    roles = {
        role: {"model": str(folder / role), "dtype": "float32", "memory_share": 0.05, "engine_args": engine}
        for role in ROLES
    }
    # vLLM's CPU kernel for Qwen3.5's linear attention takes only bfloat16.
    roles["generator"]["dtype"] = "bfloat16"
    qwen = {"backend": backend, "device": "cpu", "generation": {"thinking_budget": 8, "max_tokens": 16}, **roles}
    return merge({"profile": "paper", "qwen": qwen}, overrides)


def _build(role, seed, folder):
    import torch
    import transformers

    tokenizer = _tokenizer(appends_end=role == "embedder")
    torch.manual_seed(seed)
    model = transformers.AutoModelForImageTextToText.from_config(_config(role, tokenizer))
    model.generation_config = transformers.GenerationConfig(
        eos_token_id=tokenizer.eos_token_id, pad_token_id=tokenizer.pad_token_id
    )
    if role == "generator":
        # Only letters are ever likely, so it babbles until it is stopped.
        letters = tokenizer.convert_tokens_to_ids(list(string.ascii_letters))
        model.lm_head.weight.data[[token for token in range(len(tokenizer)) if token not in letters]] = 0
    model.to(torch.bfloat16).save_pretrained(folder)

    pixels = {"patch_size": 16, "image_mean": [0.5] * 3, "image_std": [0.5] * 3}
    transformers.Qwen3VLProcessor(
        transformers.Qwen2VLImageProcessor(size={"shortest_edge": 65536, "longest_edge": 512 * 512}, **pixels),
        tokenizer,
        transformers.Qwen3VLVideoProcessor(size={"shortest_edge": 4096, "longest_edge": 16 * 512 * 512}, **pixels),
        chat_template=_TEMPLATE.replace("OPENING", "<think>\n" if role == "generator" else ""),
    ).save_pretrained(folder)


def _tokenizer(appends_end):
    """Bytes, with single tokens for yes and no, and merges that cross the seams of a prompt as real ones do."""
    from tokenizers import pre_tokenizers, processors
    from transformers import Qwen2Tokenizer

    merges = [("y", "e"), ("ye", "s"), ("n", "o"), (".", "<"), (">", ":"), ("Ġ", "a"), (".", "Ċ")]
    special = [_END, "<|im_start|>", _TURN_END, *_MARKS.values()]
    words = [*sorted(pre_tokenizers.ByteLevel.alphabet()), *map("".join, merges), *special]
    tokenizer = Qwen2Tokenizer(
        vocab={word: number for number, word in enumerate(words)},
        merges=merges,
        unk_token=None,
        eos_token=_TURN_END,
        pad_token=_END,
        extra_special_tokens=special,
    )
    # As in the real tokenizers, these are added tokens but not special ones.
    tokenizer.add_tokens(["<think>", "</think>", "<tool_call>", "</tool_call>"])
    if appends_end:
        ending = processors.TemplateProcessing(single=f"$A {_END}", special_tokens=[(_END, tokenizer.pad_token_id)])
        tokenizer.backend_tokenizer.post_processor = ending
    return tokenizer


def _config(role, tokenizer):
    from transformers import Qwen3_5Config, Qwen3VLConfig

    tied = {"tie_word_embeddings": role == "embedder"}
    marks = {name: tokenizer.convert_tokens_to_ids(token) for name, token in _MARKS.items()}
    rope = {"rope_type": "default", "rope_theta": 5e6, "mrope_interleaved": True}
    vision = {
        "depth": 2,
        "hidden_size": 64,
        "intermediate_size": 128,
        "num_heads": 2,
        "out_hidden_size": 128,
        "patch_size": 16,
        "num_position_embeddings": 64,
        "initializer_range": 0.08,
    }
    text = {
        "num_hidden_layers": 2,
        "hidden_size": 128,
        "intermediate_size": 256,
        "initializer_range": 0.08,
        "num_attention_heads": 2,
        "num_key_value_heads": 1,
        "max_position_embeddings": 32768,
        "vocab_size": len(tokenizer),
        "eos_token_id": tokenizer.eos_token_id,
        **tied,
    }
    if role != "generator":
        text |= {"head_dim": 64, "rope_parameters": rope | {"mrope_section": [12, 10, 10]}}
        vision |= {"deepstack_visual_indexes": [0]}
        return Qwen3VLConfig(text_config=text, vision_config=vision, **marks, **tied)
    text |= {
        "head_dim": 128,
        "rope_parameters": rope | {"mrope_section": [6, 5, 5], "partial_rotary_factor": 0.25},
        "layer_types": ["linear_attention", "full_attention"],
        "linear_num_key_heads": 2,
        "linear_num_value_heads": 4,
        "linear_key_head_dim": 128,
        "linear_value_head_dim": 128,
    }
    return Qwen3_5Config(text_config=text, vision_config=vision, **marks, **tied)


if __name__ == "__main__":
    print(json.dumps(tiny_settings(), indent=2))

"""Tiny checkpoints of the real Qwen architectures, with random weights, and settings that run them on a CPU.

`python -m tests.support.tiny_qwen` builds them and prints their settings as JSON.
"""

import hashlib
import importlib.util
import json
import string
import tempfile
from pathlib import Path

from filelock import FileLock

from cascade.settings.layers import merge
from cascade.settings.profiles import ROLES
from cascade.settings.qwen import Qwen
from tests.support import qwen_files
from tests.support.components import TOOLS, missing

ENVIRONMENT = {"VLLM_ENABLE_V1_MULTIPROCESSING": "0", "VLLM_CPU_OMP_THREADS_BIND": "nobind", "OMP_NUM_THREADS": "1"}
"""For any process that starts an engine: one process and one thread for each."""


def need(package):
    if importlib.util.find_spec(package) is None:
        missing(f"{package} is not installed: run `python -m tests.support.install_vllm`")


def checkpoints():
    """A folder with a checkpoint for each name in `qwen_files.LAYOUTS`. It is built once for this code."""
    need("torchvision")
    code = b"".join(Path(file).read_bytes() for file in (__file__, qwen_files.__file__))
    folder = TOOLS / f"tiny-qwen-{hashlib.sha256(code).hexdigest()[:8]}"
    TOOLS.mkdir(exist_ok=True)
    with FileLock(TOOLS / "tiny-qwen.lock"):
        if not folder.exists():
            with tempfile.TemporaryDirectory(dir=TOOLS) as draft:
                for name, layout in qwen_files.LAYOUTS.items():
                    _build(layout, Path(draft, "all", name))
                Path(draft, "all").rename(folder)
    return folder


def checkpoint(role, profile="paper"):
    """What stands for the profile's model."""
    return checkpoints() / Qwen().deployed(role, profile).model.removeprefix("Qwen/")


def tiny_settings(backend="vllm", profile="paper", **overrides):
    """Plain values for `Settings(**values)` or a settings file. Set `ENVIRONMENT` too."""
    if backend == "vllm":
        need("vllm")
    engine = {"enforce_eager": True, "skip_mm_profiling": True, "kv_cache_memory_bytes": 128 << 20, "max_num_seqs": 16}
    each = {"dtype": "float32", "memory_share": 0.05, "engine_args": engine}
    roles = {role: {"model": str(checkpoint(role, profile)), **each} for role in ROLES}
    # vLLM's CPU kernel for Qwen3.5's linear attention takes only bfloat16, which is the checkpoint's own.
    roles["generator"]["dtype"] = "auto"
    qwen = {"backend": backend, "device": "cpu", "generation": {"thinking_budget": 8, "max_tokens": 16}, **roles}
    return merge({"profile": profile, "qwen": qwen}, overrides)


def _build(layout, folder):
    import torch
    from transformers import AutoConfig, AutoModelForImageTextToText

    folder.mkdir(parents=True)
    vocabulary = qwen_files.write_tokenizer(folder, layout)
    qwen_files.write_config(folder, layout, vocabulary)
    qwen_files.write_processors(folder, layout)
    torch.manual_seed(ROLES.index(layout.role))
    model = AutoModelForImageTextToText.from_config(AutoConfig.from_pretrained(folder), dtype=torch.float32)
    if layout.role == "generator":
        # Only letters are ever likely, so it babbles until it is stopped. A tied head must still tell its inputs apart.
        head, letters = model.lm_head.weight.data, {vocabulary[letter] for letter in string.ascii_letters}
        head[[token for token in range(len(head)) if token not in letters]] *= 0.05 if layout.tied else 0
    else:
        qwen_files.write_sentence_transformers(folder, layout, vocabulary)
    qwen_files.write_weights(folder, layout, model.state_dict())


if __name__ == "__main__":
    print(json.dumps(tiny_settings(), indent=2))

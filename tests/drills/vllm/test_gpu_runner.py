"""vLLM's V2 model runner, which GPUs use, on the CPU under Triton's interpreter.

The interpreter has neither bfloat16 nor top-k sampling, so Qwen3.5 cannot run in this way.
"""

import asyncio
import json
import os
import subprocess
import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pytest

from cascade.models import qwen
from tests.drills.harness.run import Run, Stuck
from tests.drills.harness.service import environment
from tests.qwen.helpers import Noise, clip, frames, settings_for
from tests.support import install_vllm, tiny_qwen
from tests.support.components import ROOT

pytestmark = pytest.mark.drill

_LIMIT = 1e-4
# The clips are wide, square, of one frame, and portrait. The first is longer than a batch, so it is read in pieces.
_SHAPES = [(256, 144, 15), (128, 128, 4), (256, 144, 1), (144, 256, 5)]
_BATCH = 256
_PROFILES = ("paper", "single-gpu")

# vLLM's CPU build takes Triton only if it has a back end called `cpu`. The interpreter never calls on one.
_BACK_END = {
    "no_device-0.dist-info/METADATA": "Name: no_device\nVersion: 0\n",
    "no_device-0.dist-info/entry_points.txt": "[triton.backends]\ncpu = no_device\n",
    "no_device/compiler.py": "from triton.backends.nvidia.compiler import CUDABackend\n",
    "no_device/driver.py": (
        "from triton.backends.nvidia import driver\n"
        "class Driver(driver.CudaDriver):\n"
        "    is_active = staticmethod(lambda: False)\n"
    ),
}


async def test_gpu_runner(run: Run) -> None:
    """The embedder and both rerankers, with the tower cache, agree with transformers on the runner that GPUs use."""
    for name, text in _BACK_END.items():
        (run.folder / name).parent.mkdir(exist_ok=True)
        (run.folder / name).write_text(text)
    path = os.pathsep.join(map(str, (ROOT, run.folder, await asyncio.to_thread(install_vllm.triton_folder))))
    env = {**environment(run.folder / "tmp"), **tiny_qwen.ENVIRONMENT, "PYTHONPATH": path}
    env |= {"TRITON_INTERPRET": "1", "VLLM_USE_V2_MODEL_RUNNER": "1", "VLLM_LOGGING_LEVEL": "INFO"}
    # vLLM chooses its runner as it is imported, so this takes a process of its own.
    command = [sys.executable, "-m", __name__]
    done = await asyncio.to_thread(subprocess.run, command, env=env, capture_output=True, text=True)
    if done.returncode:
        raise Stuck(done.stderr[-3000:])
    run.require(done.stderr.count("Using V2 Model Runner") == 1 + len(_PROFILES), "an engine took the V1 runner")
    for what, gap in json.loads(done.stdout).items():
        run.note(f"{what}: within {gap:.1g}")
        run.require(gap <= _LIMIT, f"{what} differ from transformers' by {gap:.2g}")


@asynccontextmanager
async def _on_both(role: str, profile: str = "paper") -> AsyncIterator[tuple[Any, Any]]:
    given = {role: {"engine_args": {"max_num_batched_tokens": _BATCH}}}
    ours, reference = [
        await getattr(qwen, f"load_{role}")(settings_for(backend, profile=profile, qwen=given), Noise())
        for backend in ("vllm", "transformers")
    ]
    try:
        yield ours, reference
    finally:
        await ours.close()
        await reference.close()


async def _vectors(embedder: Any) -> Any:
    clips = await asyncio.gather(*(embedder.embed_clip(clip(3, *shape)) for shape in _SHAPES))
    queries = [await embedder.embed_query(source, "at night") for source in (clip(1), None)]
    return np.array([*(made.vector for made in clips), *queries, *await embedder.probe(frames(2, 256, 144, 3).images)])


async def _gaps() -> dict[str, float]:
    def gap(ours: Any, expected: Any) -> float:
        return float(np.abs(np.subtract(ours, expected)).max())

    async with _on_both("embedder") as (ours, reference):
        gaps = {"embeddings": gap(await _vectors(ours), await _vectors(reference))}
    page = [clip(seed, *shape) for seed, shape in enumerate(_SHAPES)]
    for profile in _PROFILES:
        async with _on_both("reranker", profile) as (ours, reference):
            name = Path(ours.inputs.folder).name
            for what, source in (("scores", None), ("grounded scores", clip(9, 256, 128, 15))):
                scores = [await model.score("a dog", source, page) for model in (ours, reference)]
                gaps[f"{name}, {what}"] = gap(*scores)
            # This sends other pixels under an evicted clip's id, so only the tower cache can give the right score.
            await ours.runner.engine.reset_encoder_cache()
            impostor = ours.inputs.video(page[1].cache_key, frames(41, *_SHAPES[1]))
            score = await ours.runner.pool(ours.inputs.for_score("a cat", None, impostor))
            gaps[f"{name}, scores from the tower cache"] = gap(score, await reference.score("a cat", None, page[1:2]))
    return gaps


if __name__ == "__main__":
    print(json.dumps(asyncio.run(_gaps())))

"""Tiny checkpoints in the layout of each published one, on vLLM."""

import asyncio
import json
import subprocess
from typing import Any

import pytest

from tests.drills.harness.run import Run, Stuck
from tests.drills.harness.service import environment
from tests.qwen.helpers import copy_of, edit_weights
from tests.support import tiny_qwen
from tests.support.cli import COMMAND
from tests.support.qwen_files import LAYOUTS

pytestmark = pytest.mark.drill


async def test_checkpoints(run: Run) -> None:
    """The doctor passes on each layout, and names the cause of a load that fails."""
    for name, layout in LAYOUTS.items():
        checks = await _doctor(run, layout.role, {"model": str(tiny_qwen.checkpoints() / name)})
        for check in checks.values():
            run.require(check["passed"], f"{name}: {check['name']}: {check['detail']}")
        agreement = checks.get(f"{layout.role} agrees with transformers")
        run.require(agreement, f"{name} was not compared with transformers")
        run.note(f"{name}: {len(checks)} checks; {agreement and agreement['detail']}")

    cramped = await _doctor(run, "embedder", {"engine_args": {"kv_cache_memory_bytes": 1 << 20}})
    said = cramped["embedder loads"]["detail"]
    run.require("Memory ran short" in said, f"too small a cache: {said}")

    damaged = edit_weights(copy_of("embedder", run.folder), lambda w: w.pop("model.language_model.norm.weight"))
    # The weights are then loaded by a worker in a process of its own, as they are over several GPUs.
    apart = await _doctor(run, "embedder", {"model": damaged}, VLLM_ENABLE_V1_MULTIPROCESSING="1")
    said = apart["embedder loads"]["detail"]
    run.require("norm.weight" in said and "memory" not in said.lower(), f"a missing weight: {said}")


async def _doctor(run: Run, role: str, given: dict[str, Any], **variables: str) -> dict[str, Any]:
    settings = run.folder / "settings.json"
    settings.write_text(json.dumps(tiny_qwen.tiny_settings(data_dir=str(run.folder / "data"), qwen={role: given})))
    command = [COMMAND, "doctor", "--json", "--role", role, "--config", str(settings)]
    env = {**environment(run.folder / "tmp"), **tiny_qwen.ENVIRONMENT, **variables}
    done = await asyncio.to_thread(subprocess.run, command, env=env, capture_output=True, text=True)
    if not done.stdout:
        raise Stuck(f"the doctor gave no answer: {done.stderr[-1000:]}")
    # Random weights cannot pass the check that a text finds its matching clip.
    return {c["name"]: c for c in json.loads(done.stdout)["checks"] if "matching clip" not in c["name"]}

"""A real vLLM server for a role's tiny checkpoint, started with the line that the doctor prints."""

import shlex
from contextlib import asynccontextmanager

from benchmarks.models.reranking_server import vllm_server
from cascade.models.servers.commands import serve_line
from cascade.settings import Settings
from tests.support.tiny_qwen import tiny_settings

KEY = "a-key-for-the-tests"


@asynccontextmanager
async def served(role, folder):
    """The settings under `remote.<role>`. Set `tiny_qwen.ENVIRONMENT` first."""
    name = f"our {role}"
    settings = Settings(**tiny_settings(remote={role: {"url": "http://127.0.0.1", "model": name}}))
    deployed = getattr(settings.qwen, role)
    # The CPU build has no `vllm` command, and needs to be told how little memory to take.
    _, _, model, *words = shlex.split(serve_line(settings, role))
    flags = {
        word.removeprefix("--"): True if following.startswith("--") else following
        for word, following in zip(words, [*words[1:], "--"], strict=True)
        if word.startswith("--")
    }
    small = {"dtype": deployed.dtype, "gpu_memory_utilization": deployed.memory_share, **deployed.engine_args}
    async with vllm_server({"model": model, **flags, **small, "api_key": KEY}, folder / f"{role}.log") as (http, _):
        yield {"url": str(http.base_url), "model": name, "key": KEY}

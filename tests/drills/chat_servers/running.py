"""Starts llama.cpp or Ollama on loopback, with the small vision model."""

import asyncio
import os
import subprocess
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path

import httpx

from serve.local.claims import free_port
from tests.drills.harness.run import Stuck, until
from tests.support.install_chat_servers import LLAMA_CPP, OLLAMA, program, weights

MODEL = "smolvlm2"
CONTEXT_TOKENS = 2048

_HOST = "127.0.0.1"
# The servers' threads spin while they wait for each other, so with one on every core, any other work stalls them.
_THREADS = min(max((os.cpu_count() or 1) // 2, 1), 8)
# The checkpoint's chat template, in Ollama's language.
_TEMPLATE = (
    '<|im_start|>{{ range .Messages }}{{ if eq .Role "system" }}System{{ else }}User{{ end }}: '
    "{{ .Content }}<end_of_utterance>\n{{ end }}Assistant:"
)


@asynccontextmanager
async def llama_cpp(folder: Path) -> AsyncIterator[str]:
    """Yields the server's base URL."""
    (model, tower), port = weights(), free_port(_HOST, 0)
    command = [program(LLAMA_CPP, "llama-server"), "--model", model, "--mmproj", tower, "--alias", MODEL, "--offline"]
    flags = f"--host {_HOST} --port {port} --threads {_THREADS} --parallel 1 --ctx-size {CONTEXT_TOKENS}".split()
    async with _serving([*command, *flags], {"MTMD_BACKEND_DEVICE": "BLAS"}, port, folder) as url:
        yield url


@asynccontextmanager
async def ollama(folder: Path) -> AsyncIterator[str]:
    (model, tower), port, command = weights(), free_port(_HOST, 0), program(OLLAMA, "ollama")
    env = {
        "HOME": str(folder),
        "OLLAMA_MODELS": str(folder / "ollama"),
        "OLLAMA_HOST": f"{_HOST}:{port}",
        "OLLAMA_NO_CLOUD": "1",
        "OLLAMA_CONTEXT_LENGTH": str(CONTEXT_TOKENS),
    }
    lines = [f"FROM {model}", f"FROM {tower}", f'TEMPLATE """{_TEMPLATE}"""', "PARAMETER stop <end_of_utterance>"]
    (file := folder / "Modelfile").write_text("\n".join([*lines, f"PARAMETER num_thread {_THREADS}"]), "utf-8")
    async with _serving([command, "serve"], env, port, folder) as url:
        create = [str(command), "create", MODEL, "--file", str(file)]
        done = await asyncio.to_thread(subprocess.run, create, env=os.environ | env, capture_output=True)
        if done.returncode:
            raise Stuck(f"`ollama create` failed: {done.stderr[-500:]!r}")
        yield url


@asynccontextmanager
async def _serving(command: list[Path | str], env: dict[str, str], port: int, folder: Path) -> AsyncIterator[str]:
    async def answers() -> bool:
        if server.poll() is not None:
            raise Stuck(f"the server ended: {log.read_text('utf-8', 'replace')[-2000:]}")
        with suppress(httpx.TransportError):
            return (await http.get(f"{url}/models")).is_success
        return False

    url, log = f"http://{_HOST}:{port}/v1", folder / "service.log"
    with log.open("wb") as sink:
        server = subprocess.Popen(command, stdout=sink, stderr=sink, env=os.environ | env)
    try:
        async with httpx.AsyncClient(trust_env=False) as http:
            await until(answers, "the server to start")
        yield url
    finally:
        server.terminate()
        with suppress(subprocess.TimeoutExpired):
            server.wait(30)
        server.kill()
        server.wait()

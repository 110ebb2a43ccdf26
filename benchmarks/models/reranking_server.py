"""The baseline for reranking: vLLM's own HTTP server, and a client that decodes frames and sends them."""

import asyncio
import base64
import json
import os
import subprocess
import sys
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Any

import httpx
import psutil

from benchmarks.support.meters import family
from cascade.models.chat.prompts import RERANKER_SYSTEM, Prompts
from cascade.video import packs
from serve.local.claims import free_port

_START_SECONDS = 600
# By default the server closes an idle connection, which can happen just as the client uses it again.
_KEEP_ALIVE = {"VLLM_HTTP_TIMEOUT_KEEP_ALIVE": "3600"}


class Client:
    """It decodes with our decoder, so that both sides see the same pixels, and keeps what it has decoded."""

    def __init__(self, http: httpx.AsyncClient, decode: Callable[[int], Awaitable[bytes]], rate: int) -> None:
        self._http, self._decode, self._rate = http, decode, rate
        self._kept: dict[int, tuple[str, dict[str, Any]]] = {}

    async def score(self, text: str, page: Sequence[int]) -> Sequence[float]:
        return await asyncio.gather(*(self._score(text, number) for number in page))

    async def _score(self, text: str, number: int) -> float:
        if number not in self._kept:
            self._kept[number] = self._as_sent(await self._decode(number))
        frames, timing = self._kept[number]
        asked = [
            {"type": "text", "text": f"<Instruct>: {Prompts().rerank}<Query>:{text}\n<Document>:"},
            {"type": "video_url", "video_url": {"url": frames}},
        ]
        messages = [
            {"role": "system", "content": [{"type": "text", "text": RERANKER_SYSTEM}]},
            {"role": "user", "content": asked},
        ]
        # /v1/score and /v1/rerank would drop the frames' times.
        body = {"messages": messages, "add_generation_prompt": True, "media_io_kwargs": {"video": timing}}
        reply = await self._http.post("/classify", json=body)
        if reply.is_error:
            raise RuntimeError(f"vLLM's server answered {reply.status_code}: {reply.text[:500]}")
        return float(reply.json()["data"][0]["probs"][0])

    def _as_sent(self, pack: bytes) -> tuple[str, dict[str, Any]]:
        jpegs, times, duration, _ = packs.parts(pack)
        encoded = b",".join(map(base64.b64encode, jpegs)).decode()
        numbers = [round(time * self._rate) for time in times]
        timing = {"fps": self._rate, "frames_indices": numbers, "total_num_frames": round(duration * self._rate)}
        return f"data:video/jpeg;base64,{encoded}", timing


@asynccontextmanager
async def vllm_server(arguments: dict[str, Any], log: Path) -> AsyncIterator[tuple[httpx.AsyncClient, int]]:
    """Starts the server, and yields a client of it and its process id."""
    port = free_port("127.0.0.1", 0)
    flags = _flags(arguments | {"host": "127.0.0.1", "port": port})
    with log.open("wb") as sink:
        command = [sys.executable, "-m", "vllm.entrypoints.openai.api_server", *flags]
        server = subprocess.Popen(command, stdout=sink, stderr=sink, env=os.environ | _KEEP_ALIVE)
    try:
        async with httpx.AsyncClient(base_url=f"http://127.0.0.1:{port}", timeout=120, trust_env=False) as http:
            async with asyncio.timeout(_START_SECONDS):
                while not await _answers(http):
                    if server.poll() is not None:
                        raise RuntimeError(f"vLLM's server did not start:\n{log.read_text()[-3000:]}")
                    await asyncio.sleep(0.5)
            yield http, server.pid
    finally:
        with suppress(psutil.Error):
            _end(family(server.pid))


async def _answers(http: httpx.AsyncClient) -> bool:
    with suppress(httpx.TransportError):
        return (await http.get("/health")).is_success
    return False


def _end(processes: list[psutil.Process]) -> None:
    processes[0].terminate()
    for process in psutil.wait_procs(processes, timeout=10)[1]:
        process.kill()


def _flags(arguments: dict[str, Any]) -> list[str]:
    flags = []
    for name, value in arguments.items():
        flag = f"--{name.replace('_', '-')}"
        if value is True:
            flags.append(flag)
        elif value is not None:
            flags += [flag, value if isinstance(value, str) else json.dumps(value)]
    return flags

"""Models that only take time, for `service.family=loadtests.simulated`. They read no frames.

The costs are fixed assumptions. A query's edit carries one factor for all of them.
"""

import asyncio
import os
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cascade.common.vectors import unit
from cascade.footage import Footage, FrameLoader, Images
from cascade.roles import Embedding, Space, Vector
from cascade.settings import Settings
from loadtests.scripts import DIMENSION, Script, clip_vector, description, script_of

CLIP_SECONDS = 0.030
PROBE_SECONDS = CLIP_SECONDS / 15
"""A probe is one frame, and a clip has 15."""
PAIR_SECONDS = 0.015
CALL_SECONDS = 0.010
"""Added to each call of the embedder or reranker, without occupying it."""
GENERATION_SECONDS = 2.0
GENERATIONS_AT_ONCE = 16

WORK_LOG = "SIMULATED_WORK_LOG"
"""This environment variable names a file. Each finished call adds a line: its monotonic start, end and pairs."""


class SimulatedModel:
    """One replica, in any role."""

    def __init__(self) -> None:
        self._turn, self._free_at = asyncio.Lock(), 0.0
        self._places = asyncio.Semaphore(GENERATIONS_AT_ONCE)
        self._scale = 1.0
        self._log = os.environ.get(WORK_LOG)

    async def space(self) -> Space:
        return Space(DIMENSION, {"model": "simulated"})

    async def probe(self, images: Images) -> Vector:
        await self._work(PROBE_SECONDS, len(images))
        return np.ones((len(images), 1), np.float32)

    async def embed_clip(self, clip: Footage) -> Embedding:
        await self._work(CLIP_SECONDS, 1)
        return Embedding(clip_vector(clip.clip))

    async def embed_query(self, source: Footage | None, text: str | None) -> Vector:
        script = self._read(text or "")
        await self._work(CLIP_SECONDS, 1)
        return unit(script.vector())

    async def score(self, text: str, source: Footage | None, candidates: Sequence[Footage]) -> Sequence[float]:
        script = self._read(text)
        await self._work(PAIR_SECONDS, len(candidates), pairs=True)
        return [script.score(text, candidate.clip) for candidate in candidates]

    async def describe(self, source: Footage, edit: str) -> str:
        await self._generate(self._read(edit))
        return description(edit)

    async def verify(self, source: Footage, edit: str, candidate: Footage) -> str:
        await self._generate(script := self._read(edit))
        return script.verdict(candidate.clip)

    async def check_health(self) -> None:
        pass

    async def close(self) -> None:
        pass

    def _read(self, text: str) -> Script:
        """Also keeps the query's cost factor for ingestion, which has no text to take one from."""
        script = script_of(text)
        self._scale = script.scale
        return script

    async def _work(self, seconds: float, items: int, *, pairs: bool = False) -> None:
        """Sleeps until planned times, so that waking late on a busy host does not make the model slower."""
        scale, began = self._scale, time.monotonic()
        async with self._turn:
            for _ in range(items):
                self._free_at = done = max(self._free_at, began) + scale * seconds
                await asyncio.sleep(done - time.monotonic())
        done += scale * CALL_SECONDS
        await asyncio.sleep(done - time.monotonic())
        self._note(began, done, items if pairs else 0)

    async def _generate(self, script: Script) -> None:
        async with self._places:
            began, seconds = time.monotonic(), script.scale * GENERATION_SECONDS
            await asyncio.sleep(seconds)
        self._note(began, began + seconds)

    def _note(self, began: float, ended: float, pairs: int = 0) -> None:
        if self._log:
            with Path(self._log).open("a") as log:
                log.write(f"{began} {ended} {pairs}\n")


def identity(settings: Settings) -> dict[str, Any]:
    return {"model": "simulated"}


async def load_embedder(settings: Settings, loader: FrameLoader) -> SimulatedModel:
    return SimulatedModel()


load_reranker = load_generator = load_embedder

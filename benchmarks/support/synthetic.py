"""Models that cost nothing, so that what is left is our own work, and a way to measure a query."""

import time
import tracemalloc
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import NamedTuple, Self

import numpy as np

from benchmarks.support.figures import Figures
from cascade.common.vectors import unit
from cascade.engine import Engine
from cascade.footage import Footage, Images
from cascade.policy import Policy
from cascade.queries import Query
from cascade.results import SearchResult
from cascade.roles import Embedding, Models, Space, Vector
from cascade.settings import Settings
from tests.support.milvus_server import milvus_server

FLAT = 1.25
"""The most that a cost may grow with ten times the input, and still count as flat."""
TIME_CEILING, MEMORY_CEILING = 1.6, 1.2
"""The ceilings on that growth. Recorded runs of flat costs gave 0.91 to 1.26 for time, and 0.98 to 1.07 for memory."""
_TRACED_QUERIES = 10


def synthetic(seed: int, count: int, dimension: int) -> Vector:
    """Returns normalised Gaussian vectors whose nth component has a variance of 1/n. They have no clusters."""
    spread = np.arange(1, dimension + 1, dtype=np.float32) ** -0.5
    return unit(np.random.default_rng(seed).standard_normal((count, dimension), np.float32) * spread)


class InstantModel:
    """A `ModelSource` that is its own embedder and reranker. An edit is the seed of its vector."""

    def __init__(self, dimension: int = 256) -> None:
        self._dimension, self._clips = dimension, 0

    async def embedder(self) -> Self:
        return self

    async def for_policy(self, policy: Policy, has_source: bool) -> Models:
        return Models(self, self)

    async def space(self) -> Space:
        return Space(self._dimension, {})

    async def probe(self, images: Images) -> Vector:
        return unit(images[:, ::16, ::16].reshape(len(images), -1) + np.float32(1))

    async def embed_clip(self, clip: Footage) -> Embedding:
        self._clips += 1
        return Embedding(synthetic(self._clips, 1, self._dimension)[0])

    async def embed_query(self, source: Footage | None, text: str | None) -> Vector:
        vector: Vector = synthetic(int(text or 0), 1, self._dimension)[0]
        return vector

    async def score(self, text: str, source: Footage | None, candidates: Sequence[Footage]) -> Sequence[float]:
        """No score is high enough to stop early, so every page is scored."""
        return [0.5] * len(candidates)


class Cost(NamedTuple):
    """Medians for one query."""

    cpu_ms: float
    """The CPU time of this process, which includes Milvus's client but not its server."""
    search_ms: float
    allocated_kb: float
    """The peak of Python's allocations during the query."""


async def ask(engine: Engine, gallery: str, queries: Sequence[Query]) -> tuple[list[SearchResult], Cost]:
    """Runs the queries one at a time. Tracing memory slows Python down, so it gets a separate first pass."""
    await engine.search(queries[0], gallery=gallery)
    results, seconds, peaks = [], [], []
    for query in queries[:_TRACED_QUERIES]:
        tracemalloc.start()
        await engine.search(query, gallery=gallery)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    for query in queries:
        started = time.process_time()
        results.append(await engine.search(query, gallery=gallery))
        seconds.append(time.process_time() - started)
    searching = median(result.trace.seconds["search"] for result in results)
    return results, Cost(1000 * median(seconds), 1000 * searching, median(peaks) / 1000)


def add_growth(
    figures: Figures,
    name: str,
    unit: str,
    usual: float,
    tenfold: float,
    at_most: float | None,
    ceiling: float | None = None,
) -> None:
    figures.add(f"{name}, usual size", usual, unit)
    figures.add(f"{name}, ten times the size", tenfold, unit)
    figures.add(f"{name}, growth", tenfold / usual, "x", at_most=at_most, ceiling=ceiling)


@contextmanager
def on_a_server() -> Iterator[Settings]:
    with TemporaryDirectory() as folder, milvus_server(Path(folder, "server")) as server:
        values = {"data_dir": folder, "profile": "paper", "milvus": {"uri": server.uri, "seconds": 120}}
        yield Settings.model_validate(values)

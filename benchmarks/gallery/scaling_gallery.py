"""A query's cost and recall, and the index's size, on a Milvus server, in a gallery and in one ten times as large.

python -m benchmarks.gallery.scaling_gallery [--clips N] [--dimension N] [--index NAME]

The vectors are synthetic and have no clusters, and the queries are drawn in the same way. Each query goes through
`Engine.search` and reranks 50 clips, with models that cost nothing.

The index's size is that of what the server loads, so it is the least memory that a gallery needs. The server's resident
memory cannot tell it: a load also takes buffers, and a release gives only a part of the memory back to the system, less
even than the vectors take.
"""

import argparse
import asyncio
import re
from pathlib import Path
from statistics import mean
from typing import NamedTuple

import numpy as np

from benchmarks.support.figures import Figures
from benchmarks.support.filling import CLIP_SECONDS, fill, record_of
from benchmarks.support.meters import fresh_process, peak_megabytes
from benchmarks.support.synthetic import (
    FLAT,
    MEMORY_CEILING,
    TIME_CEILING,
    Cost,
    InstantModel,
    add_growth,
    ask,
    on_a_server,
    synthetic,
)
from cascade.engine import Engine
from cascade.milvus.collection import Collection
from cascade.milvus.connection import Milvus
from cascade.queries import Query
from cascade.roles import Vector
from cascade.settings import Settings

SEEDS, TOP, RECALL_TARGET = range(1, 101), 50, 0.99
# Recorded runs of HNSW gave 0.9994 to 1.0, and 0.990 to 0.992 with the filter.
RECALL_FLOOR, FILTERED_FLOOR = 0.998, 0.988
CLIPS_A_VIDEO = 20
_INDEX_SECONDS = 3600
_BYTES_A_NUMBER = {"HNSW": 4, "IVF_SQ8": 1}


class Searched(NamedTuple):
    rows: list[set[int]]
    """For each query, the places of its results among the gallery's vectors."""
    cost: Cost
    megabytes: float


async def fill_and_index(settings: Settings, gallery: str, vectors: Vector) -> int:
    """Returns the bytes of the loaded index."""
    videos = vectors.reshape(-1, CLIPS_A_VIDEO, vectors.shape[1])
    records = [record_of(str(number), CLIPS_A_VIDEO, {"tenth": number % 10}) for number in range(len(videos))]
    generation, milvus = await fill(settings, gallery, records, list(videos)), Milvus(settings)
    try:
        await load_index(collection := Collection.of(milvus, generation.id), len(vectors))
        # Segments that were merged into others leave their files behind for a while.
        loaded = {str(segment.segment_id) for segment in await milvus.call("list_loaded_segments", collection.name)}
    finally:
        await milvus.close()
    files = settings.data_dir.glob("server/data/index_files/**/*")
    return sum(unpacked_size(file) for file in files if file.parent.name in loaded)


def unpacked_size(index_file: Path) -> int:
    """Milvus compresses an index's files, and notes the size before that in each one's header."""
    with index_file.open("rb") as file:
        if not (size := re.search(rb'"original_size":"(\d+)"', file.read(1024))):
            raise RuntimeError(f"the header of {index_file} gives no size")
    return int(size[1])


async def load_index(collection: Collection, rows: int) -> None:
    """Until a server has built and loaded its index, it searches exactly, and recall would mean nothing."""
    async with asyncio.timeout(_INDEX_SECONDS):
        while True:
            state = await collection.milvus.call("describe_index", collection.name, "vector")
            if state["indexed_rows"] >= rows and not state["pending_index_rows"]:
                break
            await asyncio.sleep(1)
    await collection.milvus.call("release_collection", collection.name)
    await collection.load()


def search(settings: Settings, gallery: str, dimension: int, filtered: bool = False) -> Searched:
    async def run() -> Searched:
        queries = [Query(edit=str(seed), top=TOP, filter={"tenth": 0} if filtered else None) for seed in SEEDS]
        async with Engine.open(settings, InstantModel(dimension)) as engine:
            results, cost = await ask(engine, gallery, queries)
        rows = [
            {int(hit.video) * CLIPS_A_VIDEO + round(hit.start / CLIP_SECONDS) for hit in result.results}
            for result in results
        ]
        return Searched(rows, cost, peak_megabytes())

    return asyncio.run(run())


def recall(found: Searched, vectors: Vector, filtered: bool = False) -> float:
    allowed = np.flatnonzero(np.arange(len(vectors)) // CLIPS_A_VIDEO % (10 if filtered else 1) == 0)
    queries = np.concatenate([synthetic(seed, 1, vectors.shape[1]) for seed in SEEDS])
    exact = allowed[np.argsort(-queries @ vectors[allowed].T)[:, :TOP]]
    return mean(len(rows & set(best)) / len(best) for rows, best in zip(found.rows, exact.tolist(), strict=True))


def measure(figures: Figures, settings: Settings, galleries: dict[str, Vector], dimension: int) -> None:
    narrow = settings.model_copy(update={"milvus": settings.milvus.model_copy(update={"breadth": 64})})
    floor, filtered_floor = (RECALL_FLOOR, FILTERED_FLOOR) if settings.milvus.index == "HNSW" else (None, None)
    searched = []
    for gallery, vectors in galleries.items():
        with fresh_process() as process:
            searched.append(process.submit(search, settings, gallery, dimension).result())
        name = f"recall@{TOP} in {len(vectors):,} clips"
        figures.add(name, recall(searched[-1], vectors), at_least=RECALL_TARGET, floor=floor)
        filtered = recall(search(settings, gallery, dimension, filtered=True), vectors, filtered=True)
        figures.add(f"{name}, filtered to a tenth", filtered, at_least=RECALL_TARGET, floor=filtered_floor)
        figures.add(f"{name}, milvus.breadth=64", recall(search(narrow, gallery, dimension), vectors))
    usual, tenfold = searched
    add_growth(figures, "our CPU time a query", "ms", usual.cost.cpu_ms, tenfold.cost.cpu_ms, FLAT, TIME_CEILING)
    add_growth(
        figures, "our memory a query", "kB", usual.cost.allocated_kb, tenfold.cost.allocated_kb, FLAT, MEMORY_CEILING
    )
    add_growth(figures, "our process's peak memory", "MB", usual.megabytes, tenfold.megabytes, FLAT, MEMORY_CEILING)
    add_growth(figures, "the wait for Milvus", "ms", usual.cost.search_ms, tenfold.cost.search_ms, None)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clips", type=int, default=10_000, help=f"of the smaller gallery, in {CLIPS_A_VIDEO}s")
    parser.add_argument("--dimension", type=int, default=256, help="the paper's embedder gives 2048")
    parser.add_argument("--index", choices=_BYTES_A_NUMBER, default="HNSW")
    given = parser.parse_args()
    if given.clips <= 0 or given.clips % CLIPS_A_VIDEO:
        parser.error(f"--clips must be a positive multiple of {CLIPS_A_VIDEO}")
    vectors = synthetic(0, 10 * given.clips, given.dimension)
    figures, galleries = Figures(), {"usual": vectors[: given.clips], "tenfold": vectors}
    with on_a_server() as base:
        settings = base.model_copy(update={"milvus": base.milvus.model_copy(update={"index": given.index})})
        for gallery, rows in galleries.items():
            size = asyncio.run(fill_and_index(settings, gallery, rows))
            figures.add(f"the index of {len(rows):,} clips, for each clip", size / len(rows), "bytes")
            # An index cannot be smaller than the vectors in it, so a lower figure is a fault of the measurement.
            figures.add("that, over its vector", size / rows.size / _BYTES_A_NUMBER[given.index], "x", floor=1)
        measure(figures, settings, galleries, given.dimension)
    figures.exit_if_regressed()


if __name__ == "__main__":
    main()

"""Search time and recall against exact search: `python -m tests.gallery.benchmark [lite|server] [CLIPS] [DIMENSION]`.

The vectors are synthetic: noise around 100 centres. The gallery is written as records, and loaded by `repair`.
"""

import asyncio
import json
import statistics
import sys
import tempfile
import time
from contextlib import nullcontext
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from cascade.gallery.catalog import Catalog
from cascade.gallery.filters import compile_filter
from cascade.gallery.layout import Record, new_token
from cascade.gallery.ledger import Ledger
from cascade.gallery.nearest import Mask
from cascade.gallery.recipes import recipe_of
from cascade.gallery.store import open_store
from cascade.gallery.tasks import each
from cascade.roles import Space
from cascade.settings import Settings
from cascade.vectors import unit
from tests.support.milvus_server import milvus_server

QUERIES, TOP = 40, 50
VIDEO = {"sha256": "0", "size": 1, "duration": 1, "width": 1, "height": 1, "media_type": "", "plays_in_browsers": True}


async def fill(catalog, ledger, settings, vectors):
    generation = await catalog.create("default", recipe_of(settings, Space(vectors.shape[1], {})))

    async def write(number):
        fields = {"link": None, "added": datetime.now(UTC), "clips": [(0, 1)], "warnings": [], **VIDEO}
        record = Record(id=str(number), content=new_token(), metadata={"tenth": number % 10}, **fields)
        await ledger.put_vectors(generation, record, vectors[number])
        await ledger.store.put(generation.record_key(record.id), record.encode())

    await each(write, range(len(vectors)))
    assert (await catalog.repair(generation)).restored == len(vectors)
    return generation


async def measure(settings, clips, dimension):
    chance = np.random.default_rng(0)
    centres = chance.normal(size=(100, dimension))
    points = unit(
        centres[chance.integers(100, size=clips + QUERIES)] + 2 * chance.normal(size=(clips + QUERIES, dimension))
    )
    vectors, queries = points[:clips], points[clips:]
    store = open_store(settings)
    catalog = Catalog(settings, store)
    try:
        generation = await fill(catalog, Ledger(store), settings, vectors)
        # A server searches a segment exactly until it has built and loaded its index.
        collection = f"covrage_{generation.id}"
        while (await catalog._milvus.call("describe_index", collection, "vector")).get("pending_index_rows"):
            await asyncio.sleep(1)
        for step in ("release_collection", "load_collection") if settings.milvus.uri else ():
            await catalog._milvus.call(step, collection)
        for conditions, step in ((None, 1), ({"tenth": 0}, 10)):
            recalls, seconds = [], []
            for query in queries:
                started = time.perf_counter()
                found = await catalog.nearest(generation, query, TOP, compile_filter(conditions, 8), Mask())
                seconds.append(time.perf_counter() - started)
                exact = step * np.argsort(-vectors[::step] @ query)[:TOP]
                recalls.append(len({int(clip.id) for clip in found} & set(exact)) / len(exact))
            figures = {
                "recall@50": round(statistics.mean(recalls), 4),
                "median_ms": round(1000 * statistics.median(seconds)),
            }
            print(json.dumps({"filter": conditions, **figures}))
    finally:
        await catalog.close()


def main(kind="lite", clips="10000", dimension="512"):
    with (
        tempfile.TemporaryDirectory() as folder,
        milvus_server(Path(folder, "server")) if kind == "server" else nullcontext() as server,
    ):
        settings = Settings(data_dir=folder, milvus={"uri": server and server.uri, "seconds": 120})
        asyncio.run(measure(settings, int(clips), int(dimension)))


if __name__ == "__main__":
    main(*sys.argv[1:])

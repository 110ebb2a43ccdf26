"""The recall and the memory of each kind of index that the tests' Milvus server has, at the paper's vector length."""

import asyncio
import re
import time
from statistics import median
from typing import get_args

from cascade.errors import StorageError
from cascade.format.record_store import RecordStore
from cascade.milvus.collection import Collection
from cascade.milvus.connection import Milvus
from cascade.settings import Settings
from cascade.settings.storage import Milvus as MilvusSettings
from cascade.storage.opening import open_store
from loadtests.benchmarks.figures import Figures
from loadtests.benchmarks.meters import family
from loadtests.benchmarks.scaling_gallery import TOP, fill, recall, search
from loadtests.benchmarks.scaling_parts import on_a_server, synthetic

CLIPS, DIMENSION = 20_000, 2048
# This build of the server accepts it, fails to build it, and tries again for ever.
UNBUILDABLE = {"DISKANN"}
GO_HEAP = re.compile(r"c[0-9a-f]{9}-")
SETTLE_SECONDS, SETTLE_TRIES, STEADY_BYTES = 3, 40, 2 << 20
ROUNDS = 3


def server_bytes() -> int:
    """Its memory outside Go's heap, whose garbage would drown the index. Its own count for a segment is always 0."""
    (server,) = (process for process in family() if process.name() == "milvus")
    before = 0
    # It merges segments and builds their indexes in the background, and gives freed memory back late.
    for _ in range(SETTLE_TRIES):
        now = sum(part.anonymous for part in server.memory_maps(grouped=False) if not GO_HEAP.match(part.addr))
        if abs(now - before) < STEADY_BYTES:
            return now
        before = now
        time.sleep(SETTLE_SECONDS)
    raise TimeoutError("the Milvus server's memory does not settle")


def freed_by_release(settings: Settings, gallery: str) -> int:
    asyncio.run(call(settings, gallery, "load_collection"))
    loaded = server_bytes()
    asyncio.run(call(settings, gallery, "release_collection"))
    return loaded - server_bytes()


async def call(settings: Settings, gallery: str, method: str) -> None:
    milvus = Milvus(settings)
    collection = Collection.of(milvus, (await RecordStore(open_store(settings)).current(gallery)).id)
    try:
        await milvus.call(method, collection.name)
    finally:
        await milvus.close()


def main() -> None:
    figures, vectors = Figures(), synthetic(0, CLIPS, DIMENSION)
    with on_a_server() as base:
        for kind in get_args(MilvusSettings.model_fields["index"].annotation):
            if kind in UNBUILDABLE:
                print(f"{kind}: this server cannot build it")
                continue
            settings = base.model_copy(update={"milvus": base.milvus.model_copy(update={"index": kind})})
            try:
                asyncio.run(fill(settings, kind, vectors))
            except StorageError as error:
                print(f"{kind}: {error}")
                continue
            figures.add(f"{kind}: recall@{TOP} in {CLIPS:,} clips", recall(search(settings, kind, DIMENSION), vectors))
            sizes = [freed_by_release(settings, kind) / CLIPS for _ in range(ROUNDS)]
            figures.add(f"{kind}: memory for each clip", median(sizes), "bytes")
            figures.add(f"{kind}: the rounds differ by", max(sizes) - min(sizes), "bytes")
            asyncio.run(call(settings, kind, "drop_collection"))


if __name__ == "__main__":
    main()

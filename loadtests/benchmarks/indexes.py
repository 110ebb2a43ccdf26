"""The recall and the memory of each kind of index that the tests' Milvus server has, at the paper's vector length."""

import asyncio
import re
import time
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
SETTLE_SECONDS = 5


def server_bytes() -> int:
    """Its memory outside Go's heap, whose garbage would drown the index. Its own count for a segment is always 0."""
    (server,) = (process for process in family() if process.name() == "milvus")
    time.sleep(SETTLE_SECONDS)
    return sum(part.anonymous for part in server.memory_maps(grouped=False) if not GO_HEAP.match(part.addr))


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
            loaded = server_bytes()
            asyncio.run(call(settings, kind, "release_collection"))
            figures.add(f"{kind}: memory for each clip", (loaded - server_bytes()) / CLIPS, "bytes")
            asyncio.run(call(settings, kind, "drop_collection"))


if __name__ == "__main__":
    main()

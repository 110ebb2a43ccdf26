"""The recall and the memory of each kind of index that the tests' Milvus server has."""

import asyncio
from typing import get_args

from cascade.errors import StorageError
from cascade.format.record_store import RecordStore
from cascade.milvus.collection import Collection
from cascade.milvus.connection import Milvus
from cascade.settings import Settings
from cascade.settings.storage import Milvus as MilvusSettings
from cascade.storage.opening import open_store
from loadtests.benchmarks.figures import Figures
from loadtests.benchmarks.scaling_gallery import TOP, fill, recall, search
from loadtests.benchmarks.scaling_parts import on_a_server, synthetic

CLIPS, DIMENSION = 20_000, 256


async def loaded_bytes(settings: Settings, gallery: str) -> int:
    """By the server's own count. The collection is then dropped, to make room for the next."""
    milvus = Milvus(settings)
    collection = Collection.of(milvus, (await RecordStore(open_store(settings)).current(gallery)).id)
    try:
        return sum(segment.mem_size for segment in await milvus.call("list_loaded_segments", collection.name))
    finally:
        await collection.drop()
        await milvus.close()


def main() -> None:
    figures, vectors = Figures(), synthetic(0, CLIPS, DIMENSION)
    with on_a_server() as base:
        for kind in get_args(MilvusSettings.model_fields["index"].annotation):
            settings = base.model_copy(update={"milvus": base.milvus.model_copy(update={"index": kind})})
            try:
                asyncio.run(fill(settings, kind, vectors))
            except StorageError as error:
                print(f"{kind}: {error}")
                continue
            figures.add(f"{kind}: recall@{TOP} in {CLIPS:,} clips", recall(search(settings, kind, DIMENSION), vectors))
            figures.add(f"{kind}: memory for each clip", asyncio.run(loaded_bytes(settings, kind)) / CLIPS, "bytes")


if __name__ == "__main__":
    main()

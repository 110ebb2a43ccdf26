"""Deletes generations that were dropped or re-indexed, in steps that survive a kill.

Only what was marked is ever deleted: a manifest that is merely missing, as in a half-copied store, costs nothing.
"""

from cascade.errors import ConflictError, NotFoundError
from cascade.format.layout import DamageError, Generation, generation_folder
from cascade.format.record_store import RecordStore
from cascade.milvus.collection import Collection
from cascade.milvus.connection import Milvus
from cascade.storage.store import Store


async def mark(store: Store, generation: Generation) -> None:
    """Says that a generation may go once its gallery's manifest no longer names it."""
    await store.swap(f"trash/{generation.gallery}.{generation.id}", b"", None)


async def empty(record_store: RecordStore, milvus: Milvus) -> int:
    emptied = 0
    for key in await record_store.store.keys("trash"):
        gallery, _, generation = key.removeprefix("trash/").rpartition(".")
        if await _in_use(record_store, gallery, generation):
            continue
        collection = Collection.of(milvus, generation)
        await collection.drop()
        await collection.draft().drop()
        await record_store.store.delete_folder(generation_folder(gallery, generation))
        await record_store.store.delete(key)
        emptied += 1
    return emptied


async def _in_use(record_store: RecordStore, gallery: str, generation: str) -> bool:
    try:
        manifest = await record_store.manifest(gallery)
    except NotFoundError:
        return False
    except (ConflictError, DamageError):
        return True
    return generation in (manifest.current.id, manifest.next and manifest.next.id)

"""Deletes generations that were dropped or re-indexed, in steps that survive a kill.

Only what was marked is ever deleted: a manifest that is merely missing, as in a half-copied store, costs nothing.
"""

from contextlib import suppress

from cascade.errors import ConflictError, NotFoundError
from cascade.format.layout import DamageError, Generation, generation_folder, manifest_key
from cascade.format.record_store import RecordStore
from cascade.milvus.collection import Collection
from cascade.milvus.connection import Milvus
from cascade.storage.store import Store


async def mark(store: Store, generation: Generation) -> None:
    """Marks a generation for deletion once its gallery's manifest no longer names it."""
    await store.swap(f"trash/{generation.gallery}.{generation.id}", b"", None)


async def throw_away(record_store: RecordStore, generation: Generation) -> None:
    """Marks the gallery's generations and deletes its manifest, unless this generation is no longer current."""
    with suppress(NotFoundError):
        manifest = await record_store.manifest(generation.gallery)
        if manifest.current.id == generation.id:
            for doomed in filter(None, (manifest.current, manifest.next)):
                await mark(record_store.store, doomed)
            await record_store.store.delete(manifest_key(generation.gallery))


async def due(record_store: RecordStore) -> list[tuple[str, str]]:
    """The gallery and the id of each generation that can be deleted now."""
    marked = [key.removeprefix("trash/").rpartition(".")[::2] for key in await record_store.store.keys("trash")]
    return [names for names in marked if not await _in_use(record_store, *names)]


async def drop_index(milvus: Milvus, generation: str) -> None:
    collection = Collection.of(milvus, generation)
    await collection.drop()
    await collection.draft().drop()


async def delete_files(store: Store, gallery: str, generation: str) -> None:
    await store.delete_folder(generation_folder(gallery, generation))
    await store.delete(f"trash/{gallery}.{generation}")


async def empty(record_store: RecordStore, milvus: Milvus) -> None:
    """Deletes every generation that is due, in one go. A job does the same in resumable steps."""
    for gallery, generation in await due(record_store):
        await drop_index(milvus, generation)
        await delete_files(record_store.store, gallery, generation)


async def _in_use(record_store: RecordStore, gallery: str, generation: str) -> bool:
    try:
        manifest = await record_store.manifest(gallery)
    except NotFoundError:
        return False
    except (ConflictError, DamageError):
        return True
    return generation in (manifest.current.id, manifest.next and manifest.next.id)

"""Deletes generations that were dropped or re-indexed, in steps that survive a kill.

Only what was marked is ever deleted: a manifest that is merely missing, as in a half-copied store, costs nothing. A
copy can also hold a mark without the generation that replaced the marked one, so that is checked first.
"""

from collections.abc import Awaitable, Callable
from contextlib import suppress

from cascade.errors import ConflictError, DamageError, NotFoundError
from cascade.format.layout import Generation, generation_folder, is_token, manifest_key, spare_key
from cascade.format.record_store import RecordStore
from cascade.milvus.collection import Collection
from cascade.milvus.connection import Milvus
from cascade.milvus.word_rows import WordCollection
from cascade.storage.store import Store

HasIndex = Callable[[Generation], Awaitable[bool]]


async def mark(store: Store, generation: Generation) -> None:
    """Marks a generation for deletion once its gallery's manifest no longer names it."""
    await mark_id(store, generation.gallery, generation.id)


async def mark_id(store: Store, gallery: str, generation: str) -> None:
    await store.swap(f"trash/{gallery}.{generation}", b"", None)


async def unmark(store: Store, gallery: str, generation: str) -> None:
    await store.delete(f"trash/{gallery}.{generation}")


async def marked(store: Store) -> list[tuple[str, str]]:
    """The gallery and the id of each marked generation."""
    names = [key.removeprefix("trash/").rpartition(".")[::2] for key in await store.keys("trash")]
    return [(gallery, generation) for gallery, generation in names if is_token(generation)]


async def generation_ids(store: Store, gallery: str) -> list[str]:
    """The generations that have a folder, whether or not the manifest names them."""
    return list(filter(is_token, await store.folders(f"galleries/{gallery}")))


async def has_videos(store: Store, gallery: str, generation: str) -> bool:
    folder = generation_folder(gallery, generation)
    return bool(await store.names(f"{folder}/videos", "", 1) or await store.names(f"{folder}/content", "", 1))


async def current_if_readable(record_store: RecordStore, gallery: str) -> Generation | None:
    """Returns the current generation, or None for a gallery whose manifest is damaged or lost."""
    try:
        return await record_store.current(gallery)
    except DamageError:
        return None
    except NotFoundError:
        if await _has_unmarked_videos(record_store.store, gallery):
            return None
        raise


async def throw_away(record_store: RecordStore, gallery: str, current: Generation | None) -> None:
    """Marks the gallery's generations and deletes its manifest, unless `current_if_readable` has changed since."""
    store = record_store.store
    with suppress(NotFoundError):
        doomed = set(await generation_ids(store, gallery))
        if await current_if_readable(record_store, gallery) != current:
            return
        if current:
            manifest = await record_store.manifest(gallery)
            doomed |= {it.id for it in (current, manifest.next) if it}
        for generation in sorted(doomed):
            await mark_id(store, gallery, generation)
        await store.delete(manifest_key(gallery))


async def due(record_store: RecordStore, gallery: str, has_index: HasIndex | None) -> list[str]:
    """The gallery's generations that can be deleted now. A drop knows that none is needed, and has no `has_index`."""
    store = record_store.store
    if not (doomed := [generation for name, generation in await marked(store) if name == gallery]):
        return []
    try:
        manifest = await record_store.manifest(gallery)
    except NotFoundError:
        return [] if has_index and await _has_unmarked_videos(store, gallery) else doomed
    except (ConflictError, DamageError):
        return []
    doomed = [it for it in doomed if it not in (manifest.current.id, manifest.next and manifest.next.id)]
    if doomed and has_index and not await is_established(record_store, manifest.current, has_index):
        return []
    return doomed


async def is_established(record_store: RecordStore, current: Generation, has_index: HasIndex) -> bool:
    """Whether the generation has been in use here, and is not what a copy caught of it while it was being built."""
    spare = await record_store.spare(current.gallery, current.id)
    is_there = not spare.building if spare else await has_videos(record_store.store, current.gallery, current.id)
    return is_there and await has_index(current)


async def drop_index(milvus: Milvus, generation: str) -> None:
    collection = Collection.of(milvus, generation)
    await collection.drop()
    await collection.draft().drop()
    await WordCollection(collection).drop()


async def delete_spare(store: Store, gallery: str, generation: str) -> None:
    """Comes before the other files, so that a copy made meanwhile does not look like an emptied gallery."""
    await store.delete(spare_key(gallery, generation))


async def delete_files(store: Store, gallery: str, generation: str) -> None:
    await store.delete_folder(generation_folder(gallery, generation))
    await unmark(store, gallery, generation)


async def empty(record_store: RecordStore, milvus: Milvus) -> None:
    """Deletes every generation that is due, in one go. A job does the same in resumable steps."""
    store = record_store.store
    for gallery in sorted({gallery for gallery, _ in await marked(store)}):
        for generation in await due(record_store, gallery, lambda it: Collection.of(milvus, it.id).exists()):
            await drop_index(milvus, generation)
            await delete_spare(store, gallery, generation)
            await delete_files(store, gallery, generation)


async def _has_unmarked_videos(store: Store, gallery: str) -> bool:
    generations, doomed = await generation_ids(store, gallery), await marked(store)
    return any([await has_videos(store, gallery, it) for it in generations if (gallery, it) not in doomed])

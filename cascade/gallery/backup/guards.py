"""The checks that keep a wrong store, or a wrong place, from costing any video. `--force` skips them."""

from collections.abc import AsyncIterator
from contextlib import suppress

from cascade.errors import ConflictError, DamageError, InputError, NotFoundError
from cascade.format.layout import Generation, Record
from cascade.format.record_store import RecordStore
from cascade.gallery.backup.place import read_marker
from cascade.storage.store import name_pages

_ADVICE = "check store.url or data_dir, and that it is mounted. If it is right, pass --force"


async def require_same_store(source: RecordStore, backup: RecordStore, origin: str, place: str) -> None:
    """Refuses a store that is empty, or that has nothing in common with the backup."""
    if not await source.galleries():
        raise ConflictError(f"the store at {origin} has no gallery, so the backup is left alone; {_ADVICE}")
    has_videos = False
    for gallery in await backup.galleries():
        if copy := await _readable(backup, gallery):
            if await _descends_from(source, backup, copy):
                return
            has_videos |= bool(await backup.store.names(f"{copy.folder}/videos", "", 1))
    if has_videos:
        raise ConflictError(
            f"{place} is the backup of other galleries than those at {origin}, and would lose them; {_ADVICE}"
        )


async def require_not_in_use(backup: RecordStore, place: str) -> None:
    """Refuses a backup that has been restored where it lies, and has been given videos since."""
    marker, _ = await read_marker(backup.store)
    if marker.newest is None:
        return
    for gallery in await backup.galleries():
        async for records in record_pages(backup, gallery):
            if added := [record.id for record in records if record.added.timestamp() > marker.newest]:
                raise ConflictError(
                    f"{place} is in use as a store, and would lose the videos that were added there, such as "
                    f"{added[0]!r} in {gallery}; choose another place, or pass --force"
                )


async def record_pages(records: RecordStore, gallery: str) -> AsyncIterator[list[Record]]:
    """Yields those of a gallery's records that can be read."""
    if generation := await _readable(records, gallery):
        async for names in name_pages(records.store, f"{generation.folder}/videos"):
            yield await records.page(generation, names, [])


async def _descends_from(source: RecordStore, backup: RecordStore, copy: Generation) -> bool:
    """Whether the store has this generation, or a later one with a video that was added at the same instant."""
    if copy.id in await source.store.folders(f"galleries/{copy.gallery}"):
        return True
    if not (current := await _readable(source, copy.gallery)):
        return False
    if current.id == copy.id:
        return True
    async for names in name_pages(backup.store, f"{copy.folder}/videos"):
        ours, theirs = await source.page(current, names, []), await backup.page(copy, names, [])
        if {record.added for record in ours} & {record.added for record in theirs}:
            return True
    return False


async def _readable(records: RecordStore, gallery: str) -> Generation | None:
    """The gallery's current generation, or None if its manifest is missing or cannot be used."""
    with suppress(NotFoundError, DamageError, ConflictError, InputError):
        return await records.current(gallery)
    return None

"""Finds the videos whose stored files are missing or damaged, and notes that in their records."""

import struct
import zlib
from contextlib import suppress

from cascade.common.tasks import each
from cascade.errors import DamageError, NotFoundError
from cascade.footage import Footage
from cascade.format.claims import sweep
from cascade.format.layout import Generation, Record, check_advice, digest, is_words_key
from cascade.format.video_files import Kind, StoredFile, has_whole_original, missing_kinds, read_derived
from cascade.gallery.dependencies import Dependencies
from cascade.records import Problem, Repaired
from cascade.storage.store import Store

_BOX = struct.Struct(">I4sQ")  # An MP4 box's size, its type, and its size again if the first is 1.
_MOST_BOXES = 64


async def examine(deps: Dependencies, generation: Generation, read: bool, names: list[str]) -> Repaired:
    """Looks for the files of the records with these names. With `read`, each file is also read."""
    report = Repaired()

    async def one(name: str) -> None:
        key = f"{generation.folder}/videos/{name}"
        # The comparison with Milvus has reported the damaged records.
        while record := (entry := await deps.record_store.entry_to_overwrite(key)).record:
            keys = set(await deps.store.keys(generation.content_folder(record)))
            damage = await find_damage(deps, generation, record) if read else _missing(generation, record, keys)
            marked = record.model_copy(update={"damaged": damage is not None})
            # If the swap fails, the video was replaced or removed meanwhile, which also takes its files away.
            if (damage or record.damaged) and not await deps.store.swap(key, marked.encode(), entry.tag):
                continue
            if damage:
                report.problems.append(Problem(id=record.id, error=damage + check_advice(generation.gallery)))
            elif read and (deleted := await _delete_damaged_extras(deps.store, generation, record)):
                report.mended.append(Problem(id=record.id, error=f"its stored {deleted} was damaged"))
            if not damage and sum(map(is_words_key, keys)) > bool(record.words):
                orphans = await sweep(deps.store, generation, digest(record.id))
                report.orphans += orphans
            return

    await each(one, names, 2 if read else 16)
    return report


def _missing(generation: Generation, record: Record, keys: set[str]) -> str | None:
    if missing := missing_kinds(generation, record, keys):
        return f"stored files are missing ({', '.join(sorted(missing))})"
    return "an earlier repair found stored files missing or damaged" if record.damaged else None


async def find_damage(deps: Dependencies, generation: Generation, record: Record) -> str | None:
    """Reads all of the video's files, and says which are missing or damaged."""
    unchecked: list[int] = []

    async def note_features(file: StoredFile, _: bytes) -> None:
        if file.kind == "features" and not record.checksums:
            unchecked.append(file.clip)

    damaged: set[Kind] = await read_derived(deps.store, generation, record, note_features)
    if not damaged and not await _embedder_reads_features(deps, generation, record, unchecked):
        damaged.add("features")
    if record.link is None and not await has_whole_original(deps.store, generation, record):
        damaged.add("original")
    return f"stored files are missing or damaged ({', '.join(sorted(damaged))})" if damaged else None


async def _embedder_reads_features(
    deps: Dependencies, generation: Generation, record: Record, clips: list[int]
) -> bool:
    """Tries features that have no checksum, in the way that a search from their clip would."""
    for number in clips:
        key = generation.clip_key(record.id, record.content, number)
        footage = Footage(record.clip(number).id, key, generation.recipe.frames.embed)
        try:
            await (await deps.models.embedder()).embed_query(footage, None)
        except (DamageError, NotFoundError):
            return False
    return True


async def _delete_damaged_extras(store: Store, generation: Generation, record: Record) -> str:
    """Deletes a damaged scan or playable copy, which is made again when it is needed. Returns what was deleted."""
    deleted = []
    if scan := await store.read(generation.scan_key(record)):
        try:
            zlib.decompress(scan.data)
        except zlib.error:
            await store.delete(generation.scan_key(record))
            deleted.append("scan")
    with suppress(NotFoundError):
        if not record.plays_in_browsers and not await _is_whole_mp4(store, generation.playable_key(record)):
            await store.delete(generation.playable_key(record))
            deleted.append("playable copy")
    return " and ".join(deleted)


async def _is_whole_mp4(store: Store, key: str) -> bool:
    """Whether the file has an index and media, in boxes that end where it ends."""
    size, start, kinds = await store.size(key), 0, list[bytes]()
    while start < size and len(kinds) < _MOST_BOXES:
        header = b"".join([chunk async for chunk in store.stream(key, start, min(start + _BOX.size, size))])
        length, kind, long_length = _BOX.unpack(header.ljust(_BOX.size, b"\0"))
        start += long_length if length == 1 else length
        kinds.append(kind)
    return start == size and {b"moov", b"mdat"} <= set(kinds)

"""Videos with the same bytes have the same frames and vectors, so a new video copies those of a duplicate."""

from contextlib import suppress

from cascade.common.scratch import scratch_folder
from cascade.common.tasks import each
from cascade.errors import NotFoundError
from cascade.format.layout import DamageError, Generation, Record, features_key, pack_key, thumbnail_key
from cascade.gallery.dependencies import Dependencies
from cascade.roles import Vector


class DuplicateLostError(Exception):
    """The duplicate is damaged, or was removed while it was being copied."""


async def find_duplicate(deps: Dependencies, generation: Generation, sha256: str) -> Record | None:
    """Finds a video with this hash, and prefers a video whose original is in the store."""
    duplicates = []
    for video in await deps.gallery_service.holders(generation, sha256):
        with suppress(DamageError):
            record = (await deps.record_store.entry(generation, video)).record
            if record and record.sha256 == sha256:
                duplicates.append(record)
    return min(duplicates, key=lambda duplicate: duplicate.link is not None, default=None)


async def copy_duplicate(
    deps: Dependencies, generation: Generation, duplicate: Record, record: Record, *, with_original: bool
) -> Vector:
    """Copies the duplicate's files into the record's folder, and returns the vectors."""
    store = deps.store

    async def copy_clip(number: int) -> None:
        source, copy = (generation.clip_key(it.id, it.content, number) for it in (duplicate, record))
        for view in {view.pack: view for view in generation.recipe.frames.views}.values():
            await store.put(pack_key(copy, view), await store.get(pack_key(source, view)))
        await store.put(thumbnail_key(copy), await store.get(thumbnail_key(source)))
        if features := await store.read(features_key(source)):
            await store.put(features_key(copy), features.data)

    try:
        await each(copy_clip, range(len(duplicate.clips)), 8)
        vectors = await deps.record_store.vectors(generation, duplicate)
        await deps.record_store.put_vectors(generation, record, vectors)
        if with_original:
            with scratch_folder() as folder:
                await store.download(generation.original_key(duplicate), folder / "original")
                await store.put(generation.original_key(record), folder / "original")
        # If the duplicate was removed meanwhile, its deleted features would have looked like having none.
        if (await deps.record_store.record(generation, duplicate.id)).content != duplicate.content:
            raise DuplicateLostError
    except (NotFoundError, DamageError):
        raise DuplicateLostError from None
    return vectors

"""Videos with the same bytes have the same frames and vectors, so a new one takes them from a twin in the gallery."""

from contextlib import suppress

from cascade.common.scratch import scratch_folder
from cascade.common.tasks import each
from cascade.errors import NotFoundError
from cascade.format.layout import DamageError, Generation, Record, features_key, pack_key, thumbnail_key
from cascade.gallery.dependencies import Dependencies
from cascade.roles import Vector


class TwinLostError(Exception):
    """The twin is damaged, or was removed while it was being copied."""


async def find_twin(deps: Dependencies, generation: Generation, sha256: str) -> Record | None:
    """One with an original in the store comes first."""
    twins = []
    for video in await deps.gallery_service.holders(generation, sha256):
        with suppress(DamageError):
            record = (await deps.record_store.entry(generation, video)).record
            twins += [record] if record and record.sha256 == sha256 else []
    return min(twins, key=lambda twin: twin.link is not None, default=None)


async def copy_twin(
    deps: Dependencies, generation: Generation, twin: Record, record: Record, *, with_original: bool
) -> Vector:
    """Fills the record's folder, and gives its vectors."""
    store = deps.store

    async def copy_clip(number: int) -> None:
        source, copy = (generation.clip_key(it.id, it.content, number) for it in (twin, record))
        for view in {view.pack: view for view in generation.recipe.frames.views}.values():
            await store.put(pack_key(copy, view), await store.get(pack_key(source, view)))
        await store.put(thumbnail_key(copy), await store.get(thumbnail_key(source)))
        if features := await store.read(features_key(source)):
            await store.put(features_key(copy), features.data)

    try:
        await each(copy_clip, range(len(twin.clips)), 8)
        vectors = await deps.record_store.vectors(generation, twin)
        await deps.record_store.put_vectors(generation, record, vectors)
        if with_original:
            with scratch_folder() as folder:
                await store.download(generation.original_key(twin), folder / "original")
                await store.put(generation.original_key(record), folder / "original")
        # Had it gone meanwhile, missing features would have been taken for none.
        if (await deps.record_store.record(generation, twin.id)).content != twin.content:
            raise TwinLostError
    except (NotFoundError, DamageError):
        raise TwinLostError from None
    return vectors

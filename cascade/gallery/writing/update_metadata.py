"""Changes a video's metadata, with no file and no model."""

import asyncio
from contextlib import suppress
from typing import Any

from pydantic import JsonValue

from cascade.errors import NotFoundError
from cascade.format.layout import SupersededError, new_token
from cascade.format.metadata import as_text, check_metadata, check_patch
from cascade.format.names import check_video_id
from cascade.gallery.dependencies import Dependencies
from cascade.gallery.service.commits import Commit
from cascade.gallery.writing.clip_writing import claimed
from cascade.records import VideoInfo


async def update(deps: Dependencies, gallery: str, video: str, patch: dict[str, JsonValue] | None) -> VideoInfo:
    check_video_id(video)
    if patch is not None:
        await asyncio.to_thread(check_patch, patch, deps.settings.limits)
    # A write that a re-indexing overtakes is done again in the new generation.
    with suppress(SupersededError):
        return await _update(deps, gallery, video, patch)
    return await _update(deps, gallery, video, patch)


async def _update(deps: Dependencies, gallery: str, video: str, patch: dict[str, JsonValue] | None) -> VideoInfo:
    """Applies the patch. If another writer comes between the read and the write, it is applied to the new record."""
    generation = await deps.record_store.current(gallery)
    while stored := (entry := await deps.record_store.entry(generation, video)).record:
        metadata = {} if patch is None else await asyncio.to_thread(_merged, stored.metadata, patch)
        # The two are compared as JSON text, since in Python `True == 1`.
        if as_text(metadata, sort_keys=True) == as_text(stored.metadata, sort_keys=True):
            await deps.gallery_service.confirm(generation, video, stored.revision)
            return stored.info()
        await asyncio.to_thread(check_metadata, metadata, deps.settings.limits)
        record = stored.model_copy(update={"revision": new_token(), "metadata": metadata})
        async with claimed(deps.store, generation, record) as claim:
            if await deps.gallery_service.commit(generation, Commit(record, entry, claim)):
                return record.info()
    raise NotFoundError(f"the gallery {gallery} has no video {video!r}")


def _merged(stored: Any, patch: Any) -> Any:
    """Applies a JSON merge patch (RFC 7396)."""
    if not isinstance(patch, dict):
        return patch
    merged = dict(stored) if isinstance(stored, dict) else {}
    for key, value in patch.items():
        if value is None:
            merged.pop(key, None)
        else:
            merged[key] = _merged(merged.get(key), value)
    return merged

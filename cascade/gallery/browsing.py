"""Reads what galleries hold, with no model."""

from collections.abc import Callable
from typing import get_args

import numpy as np

from cascade.common.tasks import each
from cascade.errors import ConflictError, InputError, LimitError, NotFoundError
from cascade.footage import Frames, ViewName
from cascade.format.frame_loader import StoreLoader
from cascade.format.layout import DamageError, LostIndexError
from cascade.format.names import MAX_ID_BYTES, check_video_id, encode
from cascade.format.origins import KnownPage, Lookup
from cascade.gallery.dependencies import Dependencies
from cascade.gallery.searching.filter_check import FilterCheck
from cascade.gallery.searching.sources import StoredClip, find_clip
from cascade.milvus import listing
from cascade.records import GalleryInfo, VideoPage
from cascade.roles import Candidate, Vector
from cascade.storage.store import RefusedWriteError

MAX_PAGE = 1000


async def gallery(deps: Dependencies, name: str) -> GalleryInfo:
    generation = await deps.record_store.current(name)
    videos, clips = await deps.gallery_service.counts(generation)
    return GalleryInfo(name=name, profile=generation.recipe.profile, videos=videos, clips=clips)


async def galleries(deps: Dependencies, wanted: Callable[[str], bool] | None = None) -> list[GalleryInfo]:
    """Lists the galleries. A gallery that cannot be used is listed with its error, and does not hide the others."""
    found = []
    for name in await deps.record_store.galleries(wanted):
        try:
            found.append(await gallery(deps, name))
        except NotFoundError:
            continue
        except (LostIndexError, DamageError, ConflictError, RefusedWriteError) as error:
            found.append(GalleryInfo(name=name, profile="", videos=0, clips=0, error=str(error)))
    return found


async def videos(
    deps: Dependencies, name: str, after: str | None, limit: int, conditions: object, text: str
) -> VideoPage:
    if not 1 <= limit <= MAX_PAGE:
        raise LimitError(f"a page holds from 1 to {MAX_PAGE:,} videos, not {limit:,}")
    if after:
        check_video_id(after)
    if len(encode(text, "the name")) > MAX_ID_BYTES:
        raise LimitError(f"the name is longer than an id can be, which is {MAX_ID_BYTES:,} bytes")
    generation = await deps.record_store.current(name)
    check = FilterCheck(deps.gallery_service, generation, conditions, deps.settings.limits.filter_depth)
    ids = await deps.gallery_service.video_ids(generation, after or "", limit + 1, await check.expression(), text)
    records, damaged = await deps.record_store.readable(generation, ids[:limit])
    page = [record.info() for record in records]
    warnings = [*damaged, *await check.warnings(video.metadata for video in page)]
    if text and not page and (await deps.gallery_service.counts(generation))[0] > (most := listing.MOST_FOLDED):
        warnings.append(f"past the first {most:,} videos, a name is found only with the accents that it has")
    return VideoPage(videos=page, next=ids[limit - 1] if len(ids) > limit else None, warnings=warnings)


async def known(deps: Dependencies, name: str, lookup: Lookup) -> KnownPage:
    for text in filter(None, [lookup.under, lookup.after, *(lookup.ids or ())]):
        encode(text, "an id or a place")
    return await deps.gallery_service.known(await deps.record_store.current(name), lookup)


async def stored_clip(deps: Dependencies, name: str, clip_id: str) -> StoredClip:
    """Finds a clip. The id of a video that was split stands for its first clip."""
    generation = await deps.record_store.current(name)
    record, number = await find_clip(deps.record_store, generation, clip_id)
    return StoredClip.of(generation, record, number or 0)


async def frames(deps: Dependencies, name: str, clip_id: str, stage: ViewName) -> Frames:
    if stage not in get_args(ViewName):
        raise InputError(f"the stages that see frames are embed, rerank, describe and verify, not {stage!r}")
    clip, stored = await stored_clip(deps, name, clip_id), (await deps.record_store.current(name)).recipe.frames
    view = getattr(deps.settings.frames, stage)
    if view.pack not in {other.pack for other in stored.views}:
        view = getattr(stored, stage)
    return await StoreLoader(deps.store, 0).frames(await clip.footage(view))


async def clips(deps: Dependencies, name: str) -> tuple[list[Candidate], Vector]:
    generation = await deps.record_store.current(name)
    records, problems = await deps.record_store.records(generation)
    if problems:
        raise DamageError(problems[0].error)
    vectors = await each(lambda record: deps.record_store.vectors(generation, record), records)
    found = [
        Candidate(clip.id, record.id, clip.key, 0.0, start, end, record.metadata)
        for record in records
        for number, (start, end) in enumerate(record.clips)
        for clip in [StoredClip.of(generation, record, number)]
    ]
    return found, np.concatenate([np.empty((0, generation.recipe.dimension), np.float32), *vectors])

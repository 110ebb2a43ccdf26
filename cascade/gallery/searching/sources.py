"""Turns what a query names into a source for the cascade, and a mask that keeps it out of the results."""

import math
from contextlib import AsyncExitStack
from dataclasses import dataclass, field
from pathlib import Path

from cascade.common import timing
from cascade.common.tasks import each
from cascade.errors import InputError, LimitError, NotFoundError
from cascade.files.video_file import VideoFile
from cascade.footage import Footage, View
from cascade.format.layout import Generation, Record, pack_key
from cascade.format.names import check_clip_id, video_of
from cascade.format.record_store import RecordStore
from cascade.gallery.dependencies import Dependencies
from cascade.gallery.originals import Originals
from cascade.milvus.nearest import Mask
from cascade.queries import Query
from cascade.roles import Source
from cascade.storage.store import Store
from cascade.video import FileSource, LimitNames, Scan, packs

# A range within this many seconds of a clip's is that clip, since times in ids and tables are rounded.
_SAME_SECONDS = 0.011


@dataclass(frozen=True)
class StoredClip:
    """A source that is in the gallery, and costs no decoding."""

    id: str
    key: str

    @classmethod
    def of(cls, generation: Generation, record: Record, number: int) -> "StoredClip":
        return cls(record.clip(number).id, generation.clip_key(record.id, record.content, number))

    async def footage(self, view: View) -> Footage:
        return Footage(self.id, self.key, view)


@dataclass(frozen=True)
class StoredVideo:
    """A source that is a whole video, merged from its stored clips. It needs no decoding and no original."""

    store: Store
    generation: Generation
    record: Record
    _merged: dict[View, Footage] = field(default_factory=dict)

    async def footage(self, view: View) -> Footage:
        if view not in self._merged:
            self._merged[view] = await self._merge(view)
        return self._merged[view]

    async def _merge(self, view: View) -> Footage:
        clips = [StoredClip.of(self.generation, self.record, number) for number in range(len(self.record.clips))]
        with timing.span("read frames", "storage"):
            stored = await each(lambda clip: self.store.get(pack_key(clip.key, view)), clips)
        parts = tuple(Footage(clip.id, clip.key, view) for clip in clips)
        with Footage(self.record.id, clips[0].key, view).naming_damage():
            pack = packs.merge(stored, [start for start, _ in self.record.clips], view.budget)
        return Footage(self.record.id, self.generation.content_folder(self.record), view, pack, parts)


async def find_clip(record_store: RecordStore, generation: Generation, clip_id: str) -> tuple[Record, int | None]:
    """Returns the video's record and the clip's number. The number is None if the id is the video's own."""
    check_clip_id(clip_id)
    record = await record_store.record(generation, video_of(clip_id))
    if clip_id == record.id:
        return record, None
    for number in range(len(record.clips)):
        if record.clip(number).id == clip_id:
            return record, number
    raise NotFoundError(f"the video {record.id!r} has no clip {clip_id!r}; for another range, give start and end")


async def from_gallery(
    deps: Dependencies, originals: Originals, generation: Generation, query: Query, files: AsyncExitStack
) -> tuple[Source, Mask]:
    """Resolves `query.video_id` to a source and its mask. `files` keeps a downloaded original until the query ends."""
    assert query.video_id is not None
    record, number = await find_clip(deps.record_store, generation, query.video_id)
    ranged = query.start is not None or query.end is not None
    if number is not None and ranged:
        raise InputError(f"{query.video_id!r} is a clip; start and end go with the video's id, {record.id!r}")
    start, end = _range(query, record.duration) if number is None else record.clips[number]
    mask = Mask.of(record.sha256, start, end)
    for place, (clip_start, clip_end) in enumerate(record.clips):
        if abs(clip_start - start) < _SAME_SECONDS and abs(clip_end - end) < _SAME_SECONDS:
            return StoredClip.of(generation, record, place), Mask.of(record.sha256, clip_start, clip_end)
    _check_length(deps, start, end)
    if (start, end) == (0, record.duration) and generation.recipe.short_videos:
        return StoredVideo(deps.store, generation, record), mask
    scan = await files.enter_async_context(originals.scanned(generation, record))
    return await _file_source(deps, generation, scan, start, end, record.sha256), mask


async def from_file(deps: Dependencies, generation: Generation, path: Path, query: Query) -> tuple[Source, Mask]:
    limits = deps.settings.limits
    file = VideoFile.at(path, limits.size("query_bytes"))
    # The limit is on the clip, which may be cut from a longer file.
    ranged = query.start is not None or query.end is not None
    seconds = max(limits.video_seconds, limits.query_seconds) if ranged else limits.query_seconds
    names = LimitNames(length="limits.query_seconds" if seconds == limits.query_seconds else "limits.video_seconds")
    scan = await deps.decoder.scan(path, max_seconds=seconds, max_pixels=limits.frame_pixels, names=names)
    start, end = _range(query, scan.duration)
    _check_length(deps, start, end)
    content = await file.sha256()
    # If the file had changed, its frames would be cached under the hash of other content.
    file.check_unchanged()
    return await _file_source(deps, generation, scan, start, end, content), Mask.of(content, start, end)


async def _file_source(
    deps: Dependencies, generation: Generation, scan: Scan, start: float, end: float, content: str
) -> Source:
    frames, prober = deps.settings.frames, await deps.models.embedder()
    return FileSource(
        deps.decoder,
        scan,
        start,
        end,
        frames,
        prober,
        content=content,
        recent=deps.recent_sources,
        gallery=generation.gallery,
    )


def _range(query: Query, duration: float) -> tuple[float, float]:
    start = query.start or 0.0
    if start >= duration:
        raise InputError(f"the source starts at {start:g} s, and its video ends at {duration:g} s")
    return start, min(query.end or math.inf, duration)


def _check_length(deps: Dependencies, start: float, end: float) -> None:
    if end - start > (most := deps.settings.limits.query_seconds):
        raise LimitError(f"the source is {end - start:g} s long, and the limit is {most:g} s (limits.query_seconds)")

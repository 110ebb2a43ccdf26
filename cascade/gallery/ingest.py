"""Adds one video: hash, scan, split, write its folder, and commit its record."""

from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime

from pydantic import JsonValue

from cascade.errors import IdTakenError, NotFoundError
from cascade.files.video_file import VideoFile
from cascade.format.layout import Generation, Link, Record, new_token
from cascade.format.metadata import as_text
from cascade.format.record_store import Entry
from cascade.format.settings_fit import check_fit
from cascade.gallery.clip_writing import claimed, clips_of, write_from_file
from cascade.gallery.engine_parts import Parts
from cascade.records import Added
from cascade.video import Scan


@dataclass(frozen=True)
class Addition:
    gallery: str
    video: str
    file: VideoFile
    sha256: str
    link: Link | None
    """None to copy the file into the store."""
    metadata: dict[str, JsonValue] | None
    """None keeps what the id has."""
    replace: bool


async def add(parts: Parts, addition: Addition) -> Added:
    while not (added := await _attempt(parts, addition)):
        pass
    return added


async def _attempt(parts: Parts, addition: Addition) -> Added | None:
    """None if another writer changed the id in a way that calls for a new start."""
    generation = None
    with suppress(NotFoundError):
        generation = await parts.record_store.current(addition.gallery)
    if generation:
        check_fit(generation, await parts.recipe(), adding=True)
        entry = await parts.record_store.entry(generation, addition.video)
        if _holds_the_same(entry, addition):
            return await _update(parts, generation, entry, addition)
    # A gallery is made only once there is a good file for it.
    scan = await scan_for_gallery(parts, addition.file)
    generation = generation or await parts.gateway.create(addition.gallery, await parts.recipe())
    check_fit(generation, await parts.recipe(), adding=True)
    return await _write(parts, generation, addition, scan)


async def scan_for_gallery(parts: Parts, file: VideoFile) -> Scan:
    limits = parts.settings.limits
    return await parts.decoder.scan(
        file.path, max_bytes=limits.video_bytes, max_seconds=limits.video_seconds, max_pixels=limits.frame_pixels
    )


def _holds_the_same(entry: Entry, addition: Addition) -> bool:
    if entry.record and entry.record.sha256 != addition.sha256 and not addition.replace:
        raise IdTakenError(
            f"the id {addition.video!r} holds other content; pass --replace (replace=true) to overwrite it"
        )
    return entry.record is not None and entry.record.sha256 == addition.sha256


async def _write(parts: Parts, generation: Generation, addition: Addition, scan: Scan) -> Added | None:
    record = Record(
        id=addition.video,
        content=new_token(),
        sha256=addition.sha256,
        size=addition.file.size,
        duration=scan.duration,
        width=scan.width,
        height=scan.height,
        media_type=scan.media_type,
        plays_in_browsers=scan.plays_in_browsers,
        link=addition.link,
        added=datetime.now(UTC),
        metadata={},
        clips=await clips_of(parts, generation, scan),
        warnings=list(scan.warnings),
    )
    async with claimed(parts.store, generation, record) as claim:
        record = await write_from_file(parts, generation, record, scan)
        if addition.link is None:
            await parts.store.put(generation.original_key(record), addition.file.path)
        addition.file.check_unchanged()
        while not _holds_the_same(entry := await parts.record_store.entry(generation, addition.video), addition):
            record = record.model_copy(update={"metadata": _metadata(entry, addition)})
            if await parts.gateway.commit(generation, record, entry, claim):
                return Added(outcome="replaced" if entry.record else "added", video=record.info())
    return None


async def _update(parts: Parts, generation: Generation, entry: Entry, addition: Addition) -> Added | None:
    """The same content again: at most its metadata and its place change, and no model is called."""
    assert entry.record is not None
    stored, metadata = entry.record, _metadata(entry, addition)
    # As text, since Python takes true for 1.
    relabelled = as_text(metadata, sort_keys=True) != as_text(stored.metadata, sort_keys=True)
    # A copy in the store is never given up for a link.
    link = stored.link and addition.link
    if not relabelled and link == stored.link:
        await parts.gateway.confirm(generation, stored.id, stored.revision)
        return Added(outcome="unchanged", video=stored.info())
    record = stored.model_copy(update={"revision": new_token(), "metadata": metadata, "link": link})
    async with claimed(parts.store, generation, record) as claim:
        if stored.link and not link:
            await parts.store.put(generation.original_key(record), addition.file.path)
        if not await parts.gateway.commit(generation, record, entry, claim):
            return None
    return Added(outcome="updated" if relabelled else "unchanged", video=record.info())


def _metadata(entry: Entry, addition: Addition) -> dict[str, JsonValue]:
    if addition.metadata is not None:
        return addition.metadata
    return entry.record.metadata if entry.record else {}

"""Reads and changes a video's transcripts, with no file and no model."""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import suppress

from cascade.errors import DamageError, InputError, NotFoundError
from cascade.format.layout import Generation, Record, SupersededError, new_token
from cascade.format.names import check_video_id
from cascade.format.words_file import read_transcripts, write_transcripts
from cascade.gallery.dependencies import Dependencies
from cascade.gallery.service.commits import Commit
from cascade.gallery.writing.clip_writing import claimed
from cascade.records import VideoInfo
from cascade.transcripts import Transcript, merged

Change = Callable[[Record, list[Transcript]], tuple[Record, Sequence[Transcript]]]
"""Returns a video's record and transcripts as they should be. It is called again if another writer comes first."""


async def transcripts_of(deps: Dependencies, gallery: str, video: str) -> list[Transcript]:
    while True:
        generation = await deps.record_store.current(gallery)
        record = await deps.record_store.record(generation, video)
        if (found := await read_unless_replaced(deps, generation, record)) is not None:
            return found


async def set_transcript(deps: Dependencies, gallery: str, video: str, transcript: Transcript) -> VideoInfo:
    def change(record: Record, old: list[Transcript]) -> tuple[Record, list[Transcript]]:
        if transcript.cues and (first := transcript.cues[0].start) >= record.duration:
            raise InputError(
                f"the transcript begins at {first:g} s, and {video!r} lasts {record.duration:g} s; times are in seconds"
            )
        if transcript.origin == "speech" and any(it.origin != "speech" for it in old):
            raise InputError(f"{video!r} has subtitles, which outrank recognised speech; use another origin")
        return record, merged(old, [transcript])

    return (await change_transcripts(deps, gallery, video, change)).info()


async def remove_transcripts(deps: Dependencies, gallery: str, video: str, name: str | None) -> VideoInfo:
    def change(record: Record, old: list[Transcript]) -> tuple[Record, list[Transcript]]:
        if name is not None and all(it.name != name for it in old):
            raise NotFoundError(f"the video {video!r} has no transcript named {name[:80]!r}")
        return record, [it for it in old if name not in (None, it.name)]

    return (await change_transcripts(deps, gallery, video, change)).info()


async def store_heard(deps: Dependencies, gallery: str, video: str, sha256: str, transcript: Transcript) -> bool:
    """Stores what a model heard in this content, unless the video has other content or has gained words by now."""
    is_wanted = False

    def change(record: Record, old: list[Transcript]) -> tuple[Record, list[Transcript]]:
        nonlocal is_wanted
        is_wanted = record.sha256 == sha256 and old in ([], [transcript])
        return record, [transcript] if is_wanted else old

    await change_transcripts(deps, gallery, video, change)
    return is_wanted


async def change_transcripts(deps: Dependencies, gallery: str, video: str, change: Change) -> Record:
    """Commits the change, and returns the record. Nothing is written if nothing differs."""
    check_video_id(video)
    # A write that a re-indexing overtakes is done again in the new generation.
    with suppress(SupersededError):
        return await _change(deps, gallery, video, change)
    return await _change(deps, gallery, video, change)


async def read_unless_replaced(deps: Dependencies, generation: Generation, record: Record) -> list[Transcript] | None:
    """Returns None if the words are gone because the record is no longer current, which is not damage."""
    try:
        return await read_transcripts(deps.store, generation, record)
    except DamageError:
        is_current = await deps.record_store.current(generation.gallery) == generation
        if is_current and (await deps.record_store.entry(generation, record.id)).record == record:
            raise
    return None


async def _change(deps: Dependencies, gallery: str, video: str, change: Change) -> Record:
    while True:
        generation = await deps.record_store.current(gallery)
        if (stored := (entry := await deps.record_store.entry(generation, video)).record) is None:
            if await deps.record_store.current(gallery) != generation:
                continue
            raise NotFoundError(f"the gallery {gallery} has no video {video!r}")
        if (old := await read_unless_replaced(deps, generation, stored)) is None:
            continue
        record, new = change(stored, list(old))
        has_same_words = await asyncio.to_thread(old.__eq__, merged(new))
        if has_same_words and record == stored:
            await deps.gallery_service.confirm(generation, video, stored.revision)
            return stored
        record = record.model_copy(update={"revision": new_token()})
        async with claimed(deps.store, generation, record) as claim:
            if not has_same_words:
                record = await write_transcripts(deps.store, generation, record, new)
            if await deps.gallery_service.commit(generation, Commit(record, entry, claim)):
                return record

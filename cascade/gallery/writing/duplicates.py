"""Videos with the same bytes have the same frames and vectors, so a new video copies those of a duplicate."""

from contextlib import suppress

from cascade.common.scratch import scratch_folder
from cascade.errors import NotFoundError
from cascade.files.video_file import VideoFile
from cascade.format.layout import DamageError, Generation, Record
from cascade.format.video_files import StoredFile, read_derived
from cascade.format.words_file import read_transcripts
from cascade.gallery.dependencies import Dependencies
from cascade.roles import Vector
from cascade.transcripts import MOST_TRANSCRIPTS, Transcript, merged


class DuplicateLostError(Exception):
    """The duplicate is damaged, or was removed while it was being copied."""


async def find_duplicate(deps: Dependencies, generation: Generation, sha256: str) -> Record | None:
    """Finds a video with this hash, and prefers a video whose original is in the store."""
    duplicates = []
    for video in await deps.gallery_service.holders(generation, sha256):
        with suppress(DamageError):
            record = (await deps.record_store.entry(generation, video)).record
            if record and record.sha256 == sha256 and not record.damaged:
                duplicates.append(record)
    return min(duplicates, key=lambda duplicate: duplicate.link is not None, default=None)


async def inherited_transcripts(
    deps: Dependencies, generation: Generation, sha256: str, own: Record | None
) -> list[Transcript]:
    """Returns the transcripts of the videos with this hash, as any of them may be the one that is being moved.

    `own` is the record that is being written anew. If its words are whole, they are taken alone.
    """
    if own and own.words and own.sha256 == sha256:
        with suppress(DamageError):
            return await read_transcripts(deps.store, generation, own)
    found: list[Transcript] = []
    for video in await deps.gallery_service.holders_with_words(generation, sha256):
        # The file also vanishes when the video's words are replaced, so the record is read a second time.
        for _ in range(2):
            with suppress(DamageError):
                record = (await deps.record_store.entry(generation, video)).record
                if record and record.sha256 == sha256:
                    found = merged(await read_transcripts(deps.store, generation, record), found)
                break
    return found[:MOST_TRANSCRIPTS]


async def copy_duplicate(
    deps: Dependencies, generation: Generation, duplicate: Record, record: Record, *, with_original: bool
) -> Vector:
    """Copies the duplicate's files into the record's folder, but for its words. Returns the vectors."""
    store, source, copy = deps.store, generation.content_folder(duplicate), generation.content_folder(record)

    async def put(file: StoredFile, data: bytes) -> None:
        await store.put(copy + file.key.removeprefix(source), data)

    try:
        if await read_derived(store, generation, duplicate.model_copy(update={"words": None}), put):
            raise DuplicateLostError
        vectors = await deps.record_store.vectors(generation, duplicate)
        if with_original:
            with scratch_folder() as folder:
                await store.download(generation.original_key(duplicate), folder / "original")
                if await VideoFile.at(folder / "original").sha256() != duplicate.sha256:
                    raise DuplicateLostError
                await store.put(generation.original_key(record), folder / "original")
        # If the duplicate was removed meanwhile, its deleted features would have looked like having none.
        if (await deps.record_store.record(generation, duplicate.id)).content != duplicate.content:
            raise DuplicateLostError
    except (NotFoundError, DamageError):
        raise DuplicateLostError from None
    return vectors

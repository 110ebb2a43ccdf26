"""Writes a damaged video anew from its original, or takes out one that has no record to be removed by."""

import shlex
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, suppress
from datetime import UTC, datetime
from pathlib import Path

from cascade.common.escaping import escaped
from cascade.errors import ConflictError, DamageError, DecoderKilledError, InputError, ModelError, NotFoundError
from cascade.format.claims import lost_records
from cascade.format.layout import Generation, Link, Origin, Record, check_advice, digest, digest_of, new_token
from cascade.format.origins import Known, Lookup
from cascade.format.record_store import Entry
from cascade.format.settings_fit import check_fit
from cascade.format.words_file import read_file, read_transcripts, salvage_transcripts, write_transcripts
from cascade.gallery.dependencies import Dependencies
from cascade.gallery.mending.checking import find_damage
from cascade.gallery.mending.generations import other_generations, stranded
from cascade.gallery.originals import Originals
from cascade.gallery.service.commits import Commit
from cascade.gallery.writing.clip_writing import claimed, clips_of, recording_date, write_from_file
from cascade.gallery.writing.duplicates import inherited_transcripts
from cascade.records import Problem, Repaired
from cascade.storage.store import is_bucket
from cascade.transcripts import Transcript

_WORDS_LOST = "; its words are lost, until `covrage index --rehash` reads them or they are transcribed or sent again"


async def mend_video(deps: Dependencies, generation: Generation, problem: Problem) -> Repaired:
    """Reports the video as mended, or else says why it cannot be, and what to do."""
    damage, video_digest = problem.error.removesuffix(check_advice(generation.gallery)), digest_of(problem.id)
    entry = await deps.record_store.entry_to_overwrite(generation.record_key_of(video_digest))
    try:
        if has_bad_words := entry.record is not None and not await _has_whole_words(deps, generation, entry.record):
            entry = await _replace_words(deps, generation, entry)
            if entry.record and not entry.record.words:
                damage += _WORDS_LOST
        record = entry.record or await _remembered(deps, generation, problem.id)
        if record.damaged or not has_bad_words:
            await _rewrite(deps, generation, record, entry)
    except (InputError, NotFoundError, ConflictError, DamageError, ModelError, DecoderKilledError) as error:
        gallery, folder = generation.gallery, f"{generation.folder}/content/{video_digest}"
        remove = f"`covrage remove --gallery {gallery} -- {shlex.quote(problem.id)}`"
        if entry.record:
            advice = f"add its file again (`covrage index --rehash --gallery {gallery} FOLDER`), or run {remove}"
        else:
            advice = f"save any original that you need from {folder} in the store, run {remove}, and add it again"
        cannot = escaped(f"{damage}, and it cannot be mended: {error}; {advice}")
        return Repaired(problems=[Problem(id=problem.id, error=cannot)])
    return Repaired(videos=entry.record is None, mended=[Problem(id=record.id, error=damage)])


async def remove_unrecorded(deps: Dependencies, gallery: str, name: str) -> bool:
    """Removes what `repair` reports under this id or record key. Returns False if there is nothing of the kind."""
    store, generation = deps.store, await deps.record_store.current(gallery)
    video_digest, removed = digest_of(name), False
    for other in await other_generations(deps, gallery):
        if await stranded(deps, other, [f"{video_digest}.json"]):
            await _delete(deps, other, video_digest)
            removed = True
    entry = await deps.record_store.entry_to_overwrite(key := generation.record_key_of(video_digest))
    if entry.record or not (entry.tag or await lost_records(store, generation, [video_digest])):
        return removed
    if name == key:
        await _delete(deps, generation, video_digest)
    elif digest(name) == video_digest:
        # Milvus may have its rows, so it gets an empty record and is then removed like any other video.
        await store.swap(key, b"", None)
        await deps.gallery_service.remove(generation, name)
    else:
        return removed
    return True


async def _delete(deps: Dependencies, generation: Generation, video_digest: str) -> None:
    await deps.store.delete_names(f"{generation.folder}/content", [video_digest])
    await deps.store.delete(generation.record_key_of(video_digest))


async def _has_whole_words(deps: Dependencies, generation: Generation, record: Record) -> bool:
    with suppress(DamageError):
        return not record.words or bool(await read_file(deps.store, generation, record))
    return False


async def _replace_words(deps: Dependencies, generation: Generation, entry: Entry) -> Entry:
    """Takes a duplicate's words in place of damaged ones, or else none. It needs no original and no model."""
    assert entry.record is not None
    # Without the stamp, the next sync reads the video's subtitles again.
    record = entry.record.model_copy(update={"revision": new_token(), "words": None, "sidecars": ""})
    record = record.model_copy(update={"damaged": await find_damage(deps, generation, record) is not None})
    transcripts = await inherited_transcripts(deps, generation, record.sha256, None)
    if not record.damaged:
        async with claimed(deps.store, generation, record) as claim:
            record = await write_transcripts(deps.store, generation, record, transcripts)
            if not await deps.gallery_service.commit(generation, Commit(record, entry, claim)):
                raise ConflictError("it was changed meanwhile")
    return Entry(record, entry.tag)


async def _remembered(deps: Dependencies, generation: Generation, name: str) -> Record:
    """Returns a stand-in for a lost record, from Milvus or from another generation. Its clips may be wrong."""
    if digest(name) == digest_of(name):
        for known in (await deps.gallery_service.known(generation, Lookup(ids=[name]))).videos:
            return _record_of(known)
    for other in await other_generations(deps, generation.gallery):
        if record := (await deps.record_store.entry_to_overwrite(other.record_key_of(digest_of(name)))).record:
            return record
    raise NotFoundError("Milvus has no copy of the record either")


def _record_of(known: Known) -> Record:
    link, origin = None, Origin(place=known.place, stamp=known.stamp) if known.place else None
    if known.linked and is_bucket(known.place):
        link = Link(place=known.place, etag=known.stamp or None)
    elif known.linked:
        link = Link(place=known.place, modified=int(known.stamp) if known.stamp else None)
    return Record(
        **known.model_dump(include={"id", "sha256", "size", "metadata"}),
        link=link,
        origin=None if link else origin,
        content=new_token(),
        added=datetime.now(UTC),
        warnings=[],
        # The scan of the original replaces these.
        duration=0,
        width=0,
        height=0,
        media_type="",
        plays_in_browsers=False,
        clips=[(0, 0)],
    )


async def _rewrite(deps: Dependencies, generation: Generation, old: Record, entry: Entry) -> None:
    store = deps.store
    async with AsyncExitStack() as cleanup:
        path = await _find_original(deps, generation, old, cleanup)
        check_fit(generation, await deps.recipe())
        scan = await deps.decoder.scan(path)
        record = old.model_copy(update={"content": new_token(), "revision": new_token()})
        if entry.record is None:
            shape = ("duration", "width", "height", "media_type", "plays_in_browsers")
            found = {"clips": await clips_of(deps, generation, scan), "recorded": recording_date(scan)}
            found |= {name: getattr(scan, name) for name in shape}
            record = record.model_copy(update={**found, "warnings": list(scan.warnings)})
        if entry.tag is None:
            # An empty record keeps the old files from being swept if this fails or is killed.
            await store.swap(key := generation.record_key(old.id), b"", None)
            if (entry := await deps.record_store.entry_to_overwrite(key)).record:
                raise ConflictError("it was added again meanwhile")
        claim = await cleanup.enter_async_context(claimed(store, generation, record))
        record, vectors = await write_from_file(deps, generation, record, scan)
        record = await write_transcripts(store, generation, record, await _words_left(deps, generation, old, entry))
        if record.link is None:
            await store.put(generation.original_key(record), path)
        previous = Entry(entry.record or record, entry.tag)
        if not await deps.gallery_service.commit(generation, Commit(record, previous, claim, vectors)):
            raise ConflictError("it was changed meanwhile")


async def _words_left(deps: Dependencies, generation: Generation, old: Record, entry: Entry) -> list[Transcript]:
    if entry.record:
        return await read_transcripts(deps.store, generation, old)
    for place in (generation, *await other_generations(deps, generation.gallery)):
        if transcripts := await salvage_transcripts(deps.store, place, old):
            return transcripts
    return []


async def _find_original(deps: Dependencies, generation: Generation, record: Record, cleanup: AsyncExitStack) -> Path:
    originals = Originals(deps)
    async for place, holder in _holders(deps, generation, record):
        with suppress(NotFoundError):
            return await cleanup.enter_async_context(originals.local(place, holder, verify=True))
    raise NotFoundError("its original is missing or has changed" if record.link else "the store has no whole original")


async def _holders(
    deps: Dependencies, generation: Generation, record: Record
) -> AsyncIterator[tuple[Generation, Record]]:
    """Yields records that may lead to the original: the video's own, one for each of its folders, and duplicates."""
    yield generation, record
    for place in (generation, *await other_generations(deps, generation.gallery)):
        for content in await deps.store.folders(f"{place.folder}/content/{digest(record.id)}"):
            if (place, content) != (generation, record.content):
                yield place, record.model_copy(update={"content": content, "link": None})
    duplicates = [it for it in await deps.gallery_service.holders(generation, record.sha256) if it != record.id]
    for duplicate in (await deps.record_store.readable(generation, duplicates))[0]:
        if duplicate.sha256 == record.sha256:
            yield generation, duplicate

"""Adds one video: hash, scan, split, write its folder, and commit its record. Or removes one."""

import asyncio
import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any

from pydantic import JsonValue

from cascade.errors import IdTakenError, NotFoundError
from cascade.files.sidecar_files import SIDECAR
from cascade.files.video_file import VideoFile
from cascade.format.layout import Generation, Link, Origin, Record, SupersededError, new_token
from cascade.format.metadata import as_text, check_metadata
from cascade.format.names import check_gallery, check_video_id
from cascade.format.record_store import Entry
from cascade.format.settings_fit import check_fit
from cascade.format.words_file import write_transcripts
from cascade.gallery.dependencies import Dependencies
from cascade.gallery.service.commits import Commit
from cascade.gallery.writing.clip_writing import claimed, clips_of, recording_date, write_from_file
from cascade.gallery.writing.duplicates import DuplicateLostError, copy_duplicate, find_duplicate, inherited_transcripts
from cascade.gallery.writing.sidecars import Found, embedded_tracks
from cascade.models.local import LocalModels
from cascade.records import Added
from cascade.settings import fell_back_on_lite
from cascade.settings.limits import Limits, SizeLimit
from cascade.storage.store import is_bucket
from cascade.transcripts import Transcript, merged
from cascade.video import Scan

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class AddRequest:
    gallery: str
    video: str
    file: VideoFile | None
    """None to use content that the gallery holds already. If it holds none, that is a `NotFoundError`."""
    sha256: str
    link: Link | None
    """None to copy the file into the store."""
    metadata: dict[str, JsonValue] | None
    """None keeps the metadata that is stored under the id."""
    replace: bool
    origin: Origin | None = None
    """Where a copy came from."""
    scan_again: bool = False
    """Whether to scan the file again for a recording date that the record lacks."""

    def required_file(self) -> VideoFile:
        if self.file is None:
            raise NotFoundError(f"the gallery {self.gallery} has no copy of the content {self.sha256}")
        return self.file


def size_limit(limits: Limits, link: Link | None) -> SizeLimit:
    is_local_link = link is not None and not is_bucket(link.place)
    return limits.size("linked_bytes" if is_local_link else "video_bytes")


async def add(deps: Dependencies, request: AddRequest) -> Added:
    check_gallery(request.gallery)
    check_video_id(request.video)
    if request.metadata is not None:
        await asyncio.to_thread(check_metadata, request.metadata, deps.settings.limits)
    # A write that a re-indexing overtakes is done again in the new generation.
    with suppress(SupersededError):
        return await _add(deps, request)
    return await _add(deps, request)


async def remove(deps: Dependencies, gallery: str, video: str) -> None:
    generation = await deps.record_store.current(gallery)
    try:
        await deps.gallery_service.remove(generation, video)
    except (SupersededError, NotFoundError) as error:
        if (current := await deps.record_store.current(gallery)) == generation:
            raise
        # The new generation may have taken the removal over already.
        try:
            await deps.gallery_service.remove(current, video)
        except NotFoundError:
            if not isinstance(error, SupersededError):
                raise


async def _add(deps: Dependencies, request: AddRequest) -> Added:
    while not (added := await _attempt(deps, request)):
        pass
    return added


async def _attempt(deps: Dependencies, request: AddRequest) -> Added | None:
    """Tries to add the video. Returns None if another writer changed the id, so that the attempt must be repeated."""
    generation, entry = None, Entry(None, None)
    with suppress(NotFoundError):
        generation = await deps.record_store.current_shared(request.gallery)
    if generation:
        check_fit(generation, await deps.recipe(), adding=True)
        entry = await deps.record_store.entry(generation, request.video)
        if _holds_the_same(entry, request):
            return await _update(deps, generation, entry, request)
        if entry.record and entry.record.damaged and entry.record.link is None:
            # A copy in the store is never given up for a link.
            request = replace(request, link=None)
        if duplicate := await find_duplicate(deps, generation, request.sha256):
            with suppress(DuplicateLostError):
                return await _write_duplicate(deps, generation, entry, request, duplicate)
    # A gallery is made only once there is a good file for it.
    scan = await _scan(deps, request.required_file())
    generation = generation or await _create(deps, request.gallery)
    check_fit(generation, await deps.recipe(), adding=True)
    return await _write(deps, generation, entry, request, scan)


async def _create(deps: Dependencies, gallery: str) -> Generation:
    generation = await deps.gallery_service.create(gallery, await deps.recipe())
    has_the_profiles_models = isinstance(deps.models, LocalModels)
    # The first few files of a folder all find that there is no gallery yet.
    if has_the_profiles_models and fell_back_on_lite(deps.settings) and generation.id not in deps.advised:
        deps.advised.add(generation.id)
        log.warning(
            "The new gallery %s has the lite profile, as none was named. The cpu profile finds the right clip far more "
            "often: `covrage reindex --gallery %s --profile cpu`",
            gallery,
            gallery,
        )
    return generation


async def _scan(deps: Dependencies, file: VideoFile) -> Scan:
    limits = deps.settings.limits
    return await deps.decoder.scan(file.path, max_seconds=limits.video_seconds, max_pixels=limits.frame_pixels)


def _holds_the_same(entry: Entry, request: AddRequest) -> bool:
    if entry.record and entry.record.sha256 != request.sha256 and not request.replace:
        raise IdTakenError(
            f"the id {request.video!r} holds other content; pass --replace (replace=true) to overwrite it"
        )
    return entry.record is not None and entry.record.sha256 == request.sha256 and not entry.record.damaged


async def _write(
    deps: Dependencies, generation: Generation, entry: Entry, request: AddRequest, scan: Scan
) -> Added | None:
    file = request.required_file()
    tracks = await embedded_tracks(deps, scan) if scan.has_subtitles else Found()
    record = Record(
        **_own_fields(request),
        sha256=request.sha256,
        size=file.size,
        duration=scan.duration,
        width=scan.width,
        height=scan.height,
        media_type=scan.media_type,
        plays_in_browsers=scan.plays_in_browsers,
        clips=await clips_of(deps, generation, scan),
        warnings=[*scan.warnings, *tracks.warnings],
        recorded=recording_date(scan),
    )
    async with claimed(deps.store, generation, record) as claim:
        record, vectors = await write_from_file(deps, generation, record, scan)
        record = await _with_words(deps, generation, record, entry, tracks.transcripts)
        if request.link is None:
            await deps.store.put(generation.original_key(record), file.path)
        return await _commit(deps, generation, request, Commit(record, entry, claim, vectors))


async def _write_duplicate(
    deps: Dependencies, generation: Generation, entry: Entry, request: AddRequest, duplicate: Record
) -> Added | None:
    """Takes the frames and vectors of a video with the same bytes, so nothing is decoded or embedded."""
    warnings = [warning for warning in duplicate.warnings if not warning.startswith(SIDECAR)]
    record = duplicate.model_copy(update=_own_fields(request) | {"warnings": warnings})
    copies_original = request.link is None and request.file is None and duplicate.link is None
    upload = request.required_file() if request.link is None and not copies_original else None
    async with claimed(deps.store, generation, record) as claim:
        vectors = await copy_duplicate(deps, generation, duplicate, record, with_original=copies_original)
        record = await _with_words(deps, generation, record, entry)
        if upload:
            await deps.store.put(generation.original_key(record), upload.path)
        return await _commit(deps, generation, request, Commit(record, entry, claim, vectors))


async def _with_words(
    deps: Dependencies, generation: Generation, record: Record, entry: Entry, transcripts: Sequence[Transcript] = ()
) -> Record:
    """Writes a new record's words: these, over those that the gallery has for the same content."""
    inherited = await inherited_transcripts(deps, generation, record.sha256, entry.record)
    return await write_transcripts(deps.store, generation, record, merged(inherited, transcripts))


def _own_fields(request: AddRequest) -> dict[str, Any]:
    """Returns the fields of a new record that do not depend on the video's content."""
    tokens = {"content": new_token(), "revision": new_token()}
    places = {"link": request.link, "origin": None if request.link else request.origin}
    return {"id": request.video, "added": datetime.now(UTC), "metadata": {}, "sidecars": "", **tokens, **places}


async def _commit(deps: Dependencies, generation: Generation, request: AddRequest, commit: Commit) -> Added | None:
    if request.file:
        request.file.check_unchanged()
    entry = commit.previous
    while not _holds_the_same(entry, request):
        record = commit.record.model_copy(update={"metadata": _metadata(entry, request)})
        if await deps.gallery_service.commit(generation, replace(commit, record=record, previous=entry)):
            if entry.record is None:
                commit.claim.let_go()
            return Added(outcome="replaced" if entry.record else "added", video=record.info())
        entry = await deps.record_store.entry(generation, request.video)
    return None


async def _update(deps: Dependencies, generation: Generation, entry: Entry, request: AddRequest) -> Added | None:
    """Handles content that the id holds already. Only its metadata and place can change, and no model is called."""
    assert entry.record is not None
    stored, metadata = entry.record, _metadata(entry, request)
    # The two are compared as JSON text, since in Python `True == 1`.
    metadata_changed = as_text(metadata, sort_keys=True) != as_text(stored.metadata, sort_keys=True)
    # A copy in the store is never given up for a link.
    link = stored.link and request.link
    changes: dict[str, Any] = {"link": link, "origin": None if link else request.origin or stored.origin}
    if request.scan_again and not stored.recorded:
        changes["recorded"] = recording_date(await _scan(deps, request.required_file()))
    if not metadata_changed and stored.model_copy(update=changes).encode() == stored.encode():
        await deps.gallery_service.confirm(generation, stored.id, stored.revision)
        return Added(outcome="unchanged", video=stored.info())
    record = stored.model_copy(update={"revision": new_token(), "metadata": metadata, **changes})
    upload = request.required_file() if stored.link and not link else None
    async with claimed(deps.store, generation, record) as claim:
        if upload:
            await deps.store.put(generation.original_key(record), upload.path)
        if not await deps.gallery_service.commit(generation, Commit(record, entry, claim)):
            return None
    return Added(outcome="updated" if metadata_changed or upload else "unchanged", video=record.info())


def _metadata(entry: Entry, request: AddRequest) -> dict[str, JsonValue]:
    if request.metadata is not None:
        return request.metadata
    return entry.record.metadata if entry.record else {}

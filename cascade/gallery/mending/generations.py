"""Restores a gallery's manifest, and deals with the generations that are in the store beside the current one.

A store that was copied during a re-indexing can have any mix of the two generations, and either manifest.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from cascade.common.tasks import each
from cascade.common.vectors import unit
from cascade.errors import ConflictError, DamageError, NotFoundError, OtherSettingsError
from cascade.footage import Footage
from cascade.format.changes import digests_in, notes_folder
from cascade.format.claims import claimed_digests
from cascade.format.layout import Generation, Manifest, Record, Spare, check_advice, manifest_key, pack_key
from cascade.format.video_files import missing_kinds
from cascade.gallery.dependencies import Dependencies
from cascade.gallery.service import trash
from cascade.gallery.service.repairing import added_up, has_collection
from cascade.records import Problem, Repaired
from cascade.storage.store import name_pages

# A clip's vector differs a little with its neighbours, and is unrelated to one from another model.
_SAME_MODEL_COSINE = 0.8
_SAMPLED_RECORDS = 16
_TORN_COPY = (
    "the store was copied during a re-indexing, so videos may be missing: compare the gallery with its source, "
    "or copy it again with `covrage backup`"
)


@dataclass(frozen=True)
class _Candidate:
    id: str
    spare: Spare | None
    is_marked: bool
    was_reindexed: bool

    def likelihood(self) -> tuple[float, ...]:
        """Ranks the generation that was last in use first. Those of earlier releases have no spare description."""
        building, written = (self.spare.building, self.spare.written) if self.spare else (False, 0)
        return not building, written, not self.is_marked, self.was_reindexed


async def is_indexed(deps: Dependencies, generation: Generation) -> bool:
    return await deps.gallery_service.at_milvus(generation, has_collection)


async def restore_manifest(deps: Dependencies, gallery: str) -> Repaired:
    """Writes a new manifest if the gallery's is damaged, lost, or names a generation that is not there."""
    records, store, key = deps.record_store, deps.store, manifest_key(gallery)
    stored, current = await store.read(key), await trash.current_if_readable(records, gallery)
    manifest = await records.manifest(gallery) if current else None
    if manifest and (not manifest.ready or await _is_there(deps, manifest.current)):
        return await _confirm(deps, manifest.current)
    candidates = await _candidates(deps, gallery, empty_too=not manifest)
    if not candidates and not manifest:
        raise DamageError(f"nothing is left of the gallery {gallery} but a damaged manifest; `covrage drop {gallery}`")
    if not candidates:
        error = (
            "the store has none of this gallery's files; if it had videos, copy the store again (`covrage backup`), "
            f"and if not, add some or run `covrage drop {gallery}`"
        )
        return Repaired(problems=[Problem(id=key, error=error)])
    chosen = max(candidates, key=_Candidate.likelihood)
    generation, how = await _described(deps, gallery, chosen, manifest)
    await _unmark_others(deps, generation)
    if not await store.swap(key, Manifest(current=generation, ready=True).encode(), stored.tag if stored else None):
        return await restore_manifest(deps, gallery)
    await records.renew_spare(generation)
    if not manifest:
        return Repaired(mended=[Problem(id=key, error=f"it was damaged or missing, and was restored{how}")])
    error = f"it named a generation that is not in the store, and now names the one that is{how}; {_TORN_COPY}"
    return Repaired(problems=[Problem(id=key, error=error)])


async def stranded_videos(deps: Dependencies, gallery: str) -> Repaired:
    """Reports the videos that only a generation beside the current one has."""
    report, advice = Repaired(), check_advice(gallery)
    error = f"it is only in a generation that is not in use, as in a copy made during a re-indexing{advice}"
    for other in await other_generations(deps, gallery):
        async for names in name_pages(deps.store, f"{other.folder}/videos"):
            records = await stranded(deps, other, names)
            report = added_up(report, Repaired(problems=[Problem(id=record.id, error=error) for record in records]))
    return report


async def stranded(deps: Dependencies, other: Generation, names: list[str]) -> list[Record]:
    """Returns those of the other generation's records that the current one lacks, although no one removed them."""
    store, manifest = deps.store, await deps.record_store.manifest(other.gallery)
    is_next = manifest.next is not None and manifest.next.id == other.id
    # Without a switch token, a release that leaves no notes may have removed them.
    if manifest.current.id == other.id or (is_next and manifest.switch_token is None):
        return []
    present = await each(store.read, [f"{manifest.current.folder}/videos/{name}" for name in names])
    if not (lacking := [name for name, stored in zip(names, present, strict=True) if not stored]):
        return []
    # A removal has a claim, then a note, and re-indexing deletes the record before the note. The reads go likewise.
    removed = await claimed_digests(store, manifest.current)
    for note in await each(store.read, await store.keys(notes_folder(manifest.current))):
        removed.update((note and digests_in(note.data)) or ())
    return await deps.record_store.page(other, [it for it in lacking if it.removesuffix(".json") not in removed], [])


async def other_generations(deps: Dependencies, gallery: str) -> list[Generation]:
    """Returns those that are neither current nor marked. They have the current recipe, so only their keys are right."""
    # A generation is named before it has a folder, and marked before it loses its name. The reads go likewise.
    ids, current = await trash.generation_ids(deps.store, gallery), await deps.record_store.current(gallery)
    marked = await trash.marked(deps.store)
    return [current.model_copy(update={"id": it}) for it in ids if it != current.id and (gallery, it) not in marked]


async def mark_unused(deps: Dependencies, gallery: str) -> None:
    """Marks the generations that the manifest does not name. Call it only when the gallery has no problem."""
    others, manifest = await other_generations(deps, gallery), await deps.record_store.manifest(gallery)
    for other in others:
        if other.id not in (manifest.current.id, manifest.next and manifest.next.id):
            await trash.mark(deps.store, other)


async def _confirm(deps: Dependencies, current: Generation) -> Repaired:
    """Notes that the generation is in use, and reports if it is what a copy caught of it while it was being built."""
    records, report = deps.record_store, Repaired()
    if not await trash.is_established(records, current, partial(is_indexed, deps)):
        others = await _unmark_others(deps, current)
        spare = await records.spare(current.gallery, current.id)
        # A re-indexing that was killed just after its switch leaves both the old generation and the new collection.
        if spare and spare.building and not (others and await is_indexed(deps, current)):
            error = f"it names a generation that was still being built; {_TORN_COPY}"
            report.problems.append(Problem(id=manifest_key(current.gallery), error=error))
    await records.renew_spare(current)
    return report


async def _is_there(deps: Dependencies, generation: Generation) -> bool:
    names = generation.gallery, generation.id
    return await deps.record_store.spare(*names) is not None or await trash.has_videos(deps.store, *names)


async def _unmark_others(deps: Dependencies, current: Generation) -> list[str]:
    """Takes the other generations out of the trash, until the current one is known to have all their videos."""
    store, gallery = deps.store, current.gallery
    marked = [it for name, it in await trash.marked(store) if name == gallery and it != current.id]
    others = [it for it in marked if await trash.has_videos(store, gallery, it)]
    await each(partial(trash.unmark, store, gallery), others)
    return others


async def _candidates(deps: Dependencies, gallery: str, *, empty_too: bool) -> list[_Candidate]:
    store, found = deps.store, []
    marked = await trash.marked(store)
    for generation in await trash.generation_ids(store, gallery):
        spare = await deps.record_store.spare(gallery, generation)
        if (spare and empty_too) or await trash.has_videos(store, gallery, generation):
            was_reindexed = await store.read(f"galleries/{gallery}/{generation}/reindexer") is not None
            found.append(_Candidate(generation, spare, (gallery, generation) in marked, was_reindexed))
    return found


async def _described(
    deps: Dependencies, gallery: str, chosen: _Candidate, manifest: Manifest | None
) -> tuple[Generation, str]:
    """Returns the generation with its recipe, and a remark if the recipe had to be taken from the settings."""
    if chosen.spare:
        return chosen.spare.generation, ""
    if manifest and manifest.next and manifest.next.id == chosen.id:
        return manifest.next, ""
    generation = Generation(gallery=gallery, id=chosen.id, recipe=await deps.recipe())
    profile = generation.recipe.profile
    names = await deps.store.names(f"{generation.folder}/videos", "", _SAMPLED_RECORDS)
    for record in await deps.record_store.page(generation, names, []):
        with suppress(DamageError, NotFoundError, ConflictError):
            if await _was_made_so(deps, generation, record):
                return generation, f", with the profile {profile} and the present settings for splitting"
    raise OtherSettingsError(
        f"the manifest of the gallery {gallery} must be restored from the settings, but its videos were not indexed "
        f"with these (profile {profile}); run `covrage repair --gallery {gallery} --profile NAME` with the profile "
        f"and settings that it had, or `covrage drop {gallery}`"
    )


async def _was_made_so(deps: Dependencies, generation: Generation, record: Record) -> bool:
    """Whether the video has the recipe's frames, and the embedder in use gives its first clip's vector again."""
    keys = set(await deps.store.keys(generation.content_folder(record)))
    if "frames" in missing_kinds(generation, record, keys):
        return False
    stored, view = await deps.record_store.vectors(generation, record), generation.recipe.frames.embed
    key = generation.clip_key(record.id, record.content, 0)
    footage = Footage(record.clip(0).id, key, view, await deps.store.get(pack_key(key, view)))
    embedding = await (await deps.models.embedder()).embed_clip(footage)
    return float(unit(embedding.vector) @ stored[0]) > _SAME_MODEL_COSINE

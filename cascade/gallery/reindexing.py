"""Builds a gallery anew with the settings in use, beside the old one, which serves until the last step."""

from collections.abc import Callable

from cascade.common.tasks import each
from cascade.errors import ConflictError, InputError, NotFoundError
from cascade.format.claims import sweep
from cascade.format.layout import (
    DamageError,
    Generation,
    Manifest,
    Record,
    digest,
    new_token,
    pack_key,
    thumbnail_key,
)
from cascade.format.record_store import Entry
from cascade.format.settings_fit import has_packs
from cascade.gallery.clip_writing import claimed, clips_of, recording_date, write_clips, write_from_file
from cascade.gallery.engine_parts import Parts
from cascade.gallery.originals import Originals
from cascade.milvus import trash
from cascade.records import Problem, Reindexed
from cascade.roles import Vector
from cascade.settings.video import Splitting
from cascade.video import Sample, split

OnProgress = Callable[[int, int], None]
"""Is told how many videos of how many are done."""

_VIDEOS_AT_ONCE = 3
_PASSES = 10
_FROM_FRAMES = "re-indexed from its stored frames, since the original was missing"


async def reindex(parts: Parts, originals: Originals, gallery: str, on_progress: OnProgress | None) -> Reindexed:
    old, new = await _begin(parts, gallery)
    run = _Run(parts, originals, old, new, on_progress)
    for _ in range(_PASSES):
        if report := await run.one_pass():
            return report
    raise ConflictError(f"the gallery {gallery} kept changing; pause the writers and run reindex again to finish")


async def _begin(parts: Parts, gallery: str) -> tuple[Generation, Generation]:
    """Goes on with an unfinished generation if it has the same recipe."""
    before = await parts.record_store.manifest(gallery)
    recipe = await parts.recipe()
    if "splitting" not in parts.settings.model_fields_set and parts.settings.splitting == Splitting():
        kept = before.current.recipe
        at_shots = kept.splitting.has_usual_windows if kept.at_shots is None else kept.at_shots
        recipe = recipe.model_copy(update={"splitting": kept.splitting, "at_shots": at_shots})
    if before.next and before.next.recipe == recipe:
        return before.current, before.next
    if before.next:
        await trash.mark(parts.store, before.next)
    new = Generation(gallery=gallery, recipe=recipe)
    after = await parts.record_store.change_manifest(
        gallery, lambda now: {"next": new} if now.next == before.next else {}
    )
    if after.next != new:
        raise ConflictError(f"another process began to re-index {gallery} at the same moment")
    await parts.gateway.empty_trash()
    return after.current, new


class _Run:
    def __init__(
        self, parts: Parts, originals: Originals, old: Generation, new: Generation, on_progress: OnProgress | None
    ) -> None:
        self._parts, self._originals, self._old, self._new = parts, originals, old, new
        self._on_progress = on_progress or (lambda done, total: None)
        self._embedded = 0

    async def one_pass(self) -> Reindexed | None:
        """None if the gallery was written to meanwhile. The next pass then does only what changed."""
        quiet = new_token()
        await self._change_manifest(lambda _: {"quiet": quiet})
        records, problems = await self._parts.record_store.records(self._old)
        problems += await self._copy_all(records)
        problems = problems or (await self._parts.gateway.repair(self._new)).problems
        if not problems:
            await trash.mark(self._parts.store, self._old)
            switch: dict[str, object] = {"current": self._new, "ready": True, "next": None, "quiet": None}
            manifest = await self._change_manifest(lambda now: switch if now.quiet == quiet else {})
            if manifest.next:
                return None
            await self._parts.gateway.empty_trash()
        elif (await self._change_manifest(lambda _: {})).quiet != quiet:
            # A video that was removed meanwhile is no problem.
            return None
        return Reindexed(finished=not problems, videos=len(records), embedded=self._embedded, problems=problems)

    async def _copy_all(self, records: list[Record]) -> list[Problem]:
        problems: list[Problem] = []
        done = 0

        async def copy(record: Record) -> None:
            nonlocal done
            try:
                await self._copy(record)
            except (InputError, NotFoundError, DamageError) as error:
                problems.append(Problem(id=record.id, error=str(error)))
            done += 1
            self._on_progress(done, len(records))

        self._on_progress(0, len(records))
        await each(copy, records, _VIDEOS_AT_ONCE)
        copied, _ = await self._parts.record_store.records(self._new)
        for video in {record.id for record in copied} - {record.id for record in records}:
            await self._change_manifest(lambda _: {})
            await self._parts.store.delete(self._new.record_key(video))
            await sweep(self._parts.store, self._new, digest(video))
        return problems

    async def _copy(self, old: Record) -> None:
        entry = await self._parts.record_store.entry(self._new, old.id)
        if (made := entry.record) and made.sha256 == old.sha256 and (made.link is None) == (old.link is None):
            if made.revision != old.revision:
                kept = {
                    "content": made.content,
                    "clips": made.clips,
                    "warnings": made.warnings,
                    "recorded": made.recorded,
                }
                await self._store(old.model_copy(update=kept), entry)
            return
        record = old.model_copy(update={"content": new_token()})
        async with claimed(self._parts.store, self._new, record):
            record, _ = await self._embed(old, record)
            await self._store(record, entry)
        self._embedded += 1

    async def _embed(self, old: Record, record: Record) -> tuple[Record, Vector]:
        parts = self._parts
        try:
            async with self._originals.local(self._old, old) as path:
                if old.link is None:
                    await parts.store.put(self._new.original_key(record), path)
                scan = await parts.decoder.scan(path)
                clips = await clips_of(parts, self._new, scan)
                found = {"clips": clips, "warnings": list(scan.warnings), "recorded": recording_date(scan)}
                fresh = record.model_copy(update=found)
                return await write_from_file(parts, self._new, fresh, scan)
        except NotFoundError:
            if not self._may_keep_clips(old) or not has_packs(self._old.recipe, self._new.recipe):
                raise
        record = record.model_copy(update={"warnings": [*record.warnings, _FROM_FRAMES]})
        return await write_clips(parts, self._new, record, lambda number: self._stored_sample(old, number))

    def _may_keep_clips(self, old: Record) -> bool:
        """Shots cannot be found without the original, and the clips that it has are better than none."""
        lengths = self._new.recipe.splitting
        return lengths == self._old.recipe.splitting or split(old.duration, lengths) == old.clips

    async def _stored_sample(self, old: Record, number: int) -> Sample:
        get, key = self._parts.store.get, self._old.clip_key(old.id, old.content, number)
        packs = {view.pack: await get(pack_key(key, view)) for view in self._new.recipe.frames.views}
        return Sample(packs=packs, thumbnail=await get(thumbnail_key(key)), warnings=())

    async def _store(self, record: Record, entry: Entry) -> None:
        # Another run may have finished, after which the new generation is the writers'.
        await self._change_manifest(lambda _: {})
        await self._parts.store.swap(self._new.record_key(record.id), record.encode(), entry.tag)

    async def _change_manifest(self, change: Callable[[Manifest], dict[str, object]]) -> Manifest:
        def if_still_ours(manifest: Manifest) -> dict[str, object]:
            if manifest.next != self._new:
                raise ConflictError(f"another process has re-indexed {self._new.gallery}, or made it anew")
            return change(manifest)

        return await self._parts.record_store.change_manifest(self._new.gallery, if_still_ours)

"""Carries one video over from a gallery's generation into the one that re-indexing is building."""

from collections.abc import Awaitable, Callable

from cascade.errors import NotFoundError
from cascade.format.claims import sweep
from cascade.format.layout import Generation, Record, new_token, pack_key, thumbnail_key
from cascade.format.record_store import Entry
from cascade.format.settings_fit import has_packs
from cascade.gallery.clip_writing import claimed, clips_of, recording_date, write_clips, write_from_file
from cascade.gallery.engine_parts import Parts
from cascade.gallery.originals import Originals
from cascade.roles import Vector
from cascade.video import Sample, split

_FROM_FRAMES = "re-indexed from its stored frames, since the original was missing"


class Carrier:
    def __init__(
        self,
        parts: Parts,
        originals: Originals,
        old: Generation,
        new: Generation,
        check_still_building: Callable[[], Awaitable[object]],
    ) -> None:
        """Another run may have finished, after which the new generation is the writers'."""
        self._parts, self._originals, self._old, self._new = parts, originals, old, new
        self._check_still_building = check_still_building
        self.embedded = 0

    async def carry(self, video_digest: str, on_id: Callable[[str], None]) -> None:
        """Makes the new generation hold what the old one does, also if that is nothing."""
        old_key, new_key = (it.record_key_of(video_digest) for it in (self._old, self._new))
        while True:
            # In this order, so that another run's newer copy is never overwritten.
            entry = await self._parts.record_store.entry_at(new_key)
            old = (await self._parts.record_store.entry_at(old_key)).record
            if not (either := old or entry.record):
                return
            on_id(either.id)
            if old is None:
                await self._check_still_building()
                await self._parts.store.delete(new_key)
                await sweep(self._parts.store, self._new, video_digest)
            elif await self._copy(old, entry):
                return

    async def _copy(self, old: Record, entry: Entry) -> bool:
        if (made := entry.record) and made.sha256 == old.sha256 and (made.link is None) == (old.link is None):
            kept = {name: getattr(made, name) for name in ("content", "clips", "warnings", "recorded")}
            return made.revision == old.revision or await self._store(old.model_copy(update=kept), entry)
        record = old.model_copy(update={"content": new_token()})
        async with claimed(self._parts.store, self._new, record):
            record, _ = await self._embed(old, record)
            stored = await self._store(record, entry)
        self.embedded += stored
        return stored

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

    async def _store(self, record: Record, entry: Entry) -> bool:
        await self._check_still_building()
        return await self._parts.store.swap(self._new.record_key(record.id), record.encode(), entry.tag)

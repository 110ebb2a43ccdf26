"""Re-indexes one video, from a gallery's current generation into the generation that is being built."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from cascade.common.escaping import escaped
from cascade.common.tasks import each
from cascade.errors import ConflictError, InputError, NotFoundError
from cascade.footage import View
from cascade.format.claims import sweep
from cascade.format.layout import (
    DamageError,
    Generation,
    Manifest,
    Record,
    check_advice,
    new_token,
    pack_key,
    thumbnail_key,
)
from cascade.format.record_store import Entry
from cascade.format.settings_fit import check_fit
from cascade.format.video_files import read_derived
from cascade.format.words_file import read_file
from cascade.gallery.dependencies import Dependencies
from cascade.gallery.originals import Originals
from cascade.gallery.writing.clip_writing import claimed, clips_of, recording_date, write_clips, write_from_file
from cascade.gallery.writing.sidecars import with_sidecars_of
from cascade.records import Problem
from cascade.roles import Vector
from cascade.video import Sample, split

_FROM_FRAMES = "re-indexed from its stored frames, since the original was missing"
# These fields of a record describe one generation's files.
_OWN_FIELDS = ("content", "clips", "warnings", "recorded", "checksums", "damaged")


@dataclass(frozen=True)
class ReindexedVideo:
    video: str | None
    """The video's id, or None if neither generation has the video."""
    embedded: int
    problem: Problem | None


async def reindex_video(deps: Dependencies, old: Generation, new: Generation, video_digest: str) -> ReindexedVideo:
    reindexer, problem = _VideoReindexer(deps, old, new), None
    try:
        await reindexer.run(video_digest)
    except (InputError, NotFoundError, DamageError) as error:
        problem = Problem(id=reindexer.video or old.record_key_of(video_digest), error=escaped(str(error)))
    return ReindexedVideo(reindexer.video, reindexer.embedded, problem)


async def removed_since(deps: Dependencies, old: Generation, digests: list[str]) -> list[str]:
    kept = await each(lambda video_digest: deps.store.read(old.record_key_of(video_digest)), digests)
    return [video_digest for video_digest, stored in zip(digests, kept, strict=True) if not stored]


async def change_manifest(
    deps: Dependencies, new: Generation, change: Callable[[Manifest], dict[str, object]]
) -> Manifest:
    """Changes the manifest, or raises if `new` is no longer being built, as when another run has finished it."""

    def if_still_ours(manifest: Manifest) -> dict[str, object]:
        if manifest.next != new:
            raise ConflictError(f"another process has re-indexed {new.gallery}, or made it anew")
        return change(manifest)

    return await deps.record_store.change_manifest(new.gallery, if_still_ours)


def _still_fits(made: Record, old: Record) -> bool:
    """Whether what was re-indexed earlier will do. A change to the video may have brought its original back."""
    lacks_original = _FROM_FRAMES in made.warnings and made.link is None and made.revision != old.revision
    return made.sha256 == old.sha256 and (made.link is None) == (old.link is None) and not lacks_original


class _VideoReindexer:
    def __init__(self, deps: Dependencies, old: Generation, new: Generation) -> None:
        self._deps, self._originals, self._old, self._new = deps, Originals(deps), old, new
        self._check_still_building = partial(change_manifest, deps, new, lambda _: {})
        self.video: str | None = None
        self.embedded = 0

    async def run(self, video_digest: str) -> None:
        """Makes the new generation agree with the old about this video, which may mean deleting it."""
        old_key, new_key = (it.record_key_of(video_digest) for it in (self._old, self._new))
        while True:
            # The new record is read before the old, so that another run's newer copy is never overwritten.
            entry = await self._deps.record_store.entry_to_overwrite(new_key)
            old = (await self._deps.record_store.entry_at(old_key)).record
            if either := old or entry.record:
                self.video = either.id
            if old is None:
                if entry.tag is None:
                    # A kill may have come between an earlier deletion and its sweep.
                    await sweep(self._deps.store, self._new, video_digest)
                    return
                await self._check_still_building()
                await self._deps.store.delete(new_key)
                continue
            try:
                if await self._copy(old, entry):
                    return
            except (InputError, NotFoundError, DamageError):
                # The files also vanish when a writer replaces or removes the video, and then it is taken as it is now.
                if (await self._deps.record_store.entry_at(old_key)).record == old:
                    raise

    async def _copy(self, old: Record, entry: Entry) -> bool:
        if (made := entry.record) and _still_fits(made, old):
            if made.revision == old.revision and made.words == old.words:
                return True
            record = with_sidecars_of(old, old.model_copy(update={name: getattr(made, name) for name in _OWN_FIELDS}))
            if made.words == old.words:
                return await self._store(record, entry)
            async with claimed(self._deps.store, self._new, record):
                await self._copy_words(old, record)
                return await self._store(record, entry)
        # During an update of the service, this replica may have another embedder than the job began with.
        check_fit(self._new, await self._deps.recipe(), adding=False)
        record = old.model_copy(update={"content": new_token()})
        async with claimed(self._deps.store, self._new, record):
            await self._copy_words(old, record)
            record, _ = await self._embed(old, record)
            stored = await self._store(record, entry)
        self.embedded += stored
        return stored

    async def _copy_words(self, old: Record, record: Record) -> None:
        """Words are timed in the video and not in its clips, so any splitting can take them as they are."""
        if old.words:
            await self._deps.store.put(self._new.words_key(record), await read_file(self._deps.store, self._old, old))

    async def _embed(self, old: Record, record: Record) -> tuple[Record, Vector]:
        deps = self._deps
        try:
            async with self._originals.local(self._old, old, verify=old.link is None) as path:
                if old.link is None:
                    await deps.store.put(self._new.original_key(record), path)
                scan = await deps.decoder.scan(path)
                clips = await clips_of(deps, self._new, scan)
                found = {"clips": clips, "warnings": list(scan.warnings), "recorded": recording_date(scan)}
                fresh = with_sidecars_of(old, record.model_copy(update=found))
                return await write_from_file(deps, self._new, fresh, scan)
        except NotFoundError:
            if not self._may_keep_clips(old) or not all(map(self._stored_view, self._new.recipe.frames.views)):
                raise
        if await read_derived(deps.store, self._old, old) & {"frames", "thumbnails"}:
            advice = check_advice(self._old.gallery)
            raise DamageError(f"the original of {old.id!r} is gone, and its stored frames are damaged{advice}")
        record = record.model_copy(update={"warnings": [*record.warnings, _FROM_FRAMES]})
        return await write_clips(deps, self._new, record, lambda number: self._stored_sample(old, number))

    def _may_keep_clips(self, old: Record) -> bool:
        """Whether the old clips will do when the original is missing, so that shots cannot be detected again."""
        lengths = self._new.recipe.splitting
        return lengths == self._old.recipe.splitting or split(old.duration, lengths) == old.clips

    def _stored_view(self, wanted: View) -> View | None:
        """The old view that can stand in for a new one. Fewer frames of the same kind are better than none."""
        alike = [
            view
            for view in self._old.recipe.frames.views
            if (view.selection, view.size) == (wanted.selection, wanted.size) and view.budget <= wanted.budget
        ]
        return max(alike, key=lambda view: view.budget, default=None)

    async def _stored_sample(self, old: Record, number: int) -> Sample:
        get, key = self._deps.store.get, self._old.clip_key(old.id, old.content, number)
        views = {view.pack: self._stored_view(view) or view for view in self._new.recipe.frames.views}
        packs = {name: await get(pack_key(key, view)) for name, view in views.items()}
        return Sample(packs=packs, thumbnail=await get(thumbnail_key(key)), warnings=())

    async def _store(self, record: Record, entry: Entry) -> bool:
        await self._check_still_building()
        return await self._deps.store.swap(self._new.record_key(record.id), record.encode(), entry.tag)

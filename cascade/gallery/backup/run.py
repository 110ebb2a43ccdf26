"""Backs a store up: which galleries to copy, when to switch a copy's generation, and what to drop."""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from cascade.common.tasks import each
from cascade.errors import ConflictError, DamageError, InputError, NotFoundError
from cascade.format.layout import Generation, Manifest, SupersededError, generation_folder, manifest_key
from cascade.format.record_store import RecordStore
from cascade.gallery.backup.generation import GenerationCopy, OnProgress
from cascade.gallery.backup.guards import record_pages, require_not_in_use, require_same_store
from cascade.gallery.backup.place import Marker, open_backup, with_lease
from cascade.gallery.backup.report import Backup, GalleryBackup
from cascade.gallery.service import trash
from cascade.records import Problem
from cascade.settings import Settings
from cascade.storage.opening import folder_of, open_store, store_place
from cascade.storage.store import is_bucket

_ATTEMPTS = 10


async def back_up(
    settings: Settings, place: str, *, force: bool = False, on_progress: OnProgress = lambda *_: None
) -> Backup:
    """Makes `place` a copy of the store's galleries. With `force`, also if the store seems empty or another one."""
    # Opening a folder would make it, also where a drive should be mounted.
    if not is_bucket(origin := store_place(settings)) and not folder_of(origin).is_dir():
        raise NotFoundError(f"there is no store at {origin}; check store.url or data_dir, and that it is mounted")
    source, backup = open_store(settings), await open_backup(settings, place)
    return await BackupRun(RecordStore(source), RecordStore(backup), origin, place, force, on_progress).run()


@dataclass(frozen=True)
class BackupRun:
    source: RecordStore
    backup: RecordStore
    origin: str
    place: str
    force: bool = False
    on_progress: OnProgress = lambda *_: None

    async def run(self) -> Backup:
        if not self.force:
            await require_same_store(self.source, self.backup, self.origin, self.place)
            await require_not_in_use(self.backup, self.place)
        report = Backup(place=self.place)
        await with_lease(self.backup.store, partial(self._copy_all, report))
        return report

    async def _copy_all(self, report: Backup) -> Marker:
        # No other run is writing, so every unfinished upload is a killed one.
        await self.backup.store.abort_uploads("galleries", 0)
        names = {*await self.source.store.folders("galleries"), *await self.backup.store.folders("galleries")}
        absent = []
        for name in sorted(names):
            if copied := await self._copy_gallery(name):
                report.galleries.append(copied)
            else:
                absent.append(name)
        if absent and not self.force:
            # A drive that was unmounted meanwhile looks as if every gallery had been dropped.
            await require_same_store(self.source, self.backup, self.origin, self.place)
        for name in absent:
            if await self.backup.store.read(manifest_key(name)):
                await trash.throw_away(self.backup, name, await trash.current_if_readable(self.backup, name))
                report.dropped.append(name)
            await self._delete_generations(name)
        return Marker(newest=await self._count(report.galleries))

    async def _copy_gallery(self, name: str) -> GalleryBackup | None:
        """Returns None if the store has no such gallery."""
        report = GalleryBackup(name=name)
        try:
            for attempts_left in reversed(range(_ATTEMPTS)):
                try:
                    if not (generation := await self._current_in_source(name)):
                        return None
                    await self._copy_generation(generation, report)
                    break
                except SupersededError:
                    if not attempts_left:
                        raise
        except (ConflictError, DamageError) as error:
            report.problems.append(Problem(id=manifest_key(name), error=str(error)))
        return report

    async def _current_in_source(self, name: str) -> Generation | None:
        with suppress(NotFoundError, InputError):
            if generation := await trash.current_if_readable(self.source, name):
                return generation
            raise DamageError(f"the gallery's manifest is missing or damaged; run `covrage repair --gallery {name}`")
        return None

    async def _copy_generation(self, generation: Generation, report: GalleryBackup) -> None:
        name, old = generation.gallery, None
        with suppress(NotFoundError, DamageError):
            old = await self.backup.current(name)
        # Removals leave an empty folder of records on a disk. In a bucket, they cannot be told from a loss.
        is_lost = "videos" not in await self.source.store.folders(generation.folder)
        if is_lost and old and not self.force and await self.backup.store.names(f"{old.folder}/videos", "", 1):
            if await self._current_in_source(name) != generation:
                raise SupersededError(f"the gallery {name} was re-indexed or dropped meanwhile")
            raise DamageError("the store has none of the gallery's videos; if they were all removed, pass --force")

        copy = GenerationCopy(self.source, self.backup, generation, report)
        await copy.run(self.on_progress)
        report.problems += copy.problems.values()
        at_stake = map(old.record_key_of, copy.problems) if old and old.id != generation.id else ()
        if any(await each(self.backup.store.read, at_stake)):
            raise DamageError(
                "the gallery was re-indexed or made anew, and has damaged videos that its backup has whole; "
                "so that backup stays as it was until they are mended or removed"
            )
        await self.backup.renew_spare(generation)
        # A manifest that is not ready would get an empty index, instead of the advice to run `repair`.
        manifest = Manifest(current=generation, ready=True).encode()
        stored = await self.backup.store.read(manifest_key(name))
        if not stored or stored.data != manifest:
            await self.backup.store.put(manifest_key(name), manifest)
        await self._delete_generations(name, but=generation.id)

    async def _delete_generations(self, name: str, but: str | None = None) -> None:
        store = self.backup.store
        for generation in set(await trash.generation_ids(store, name)) - {but}:
            await trash.mark_id(store, name, generation)
            # The records go first, or after a kill `repair` would take the removed videos among them for lost ones.
            await store.delete_folder(f"{generation_folder(name, generation)}/videos")
            await trash.delete_files(store, name, generation)

    async def _count(self, galleries: list[GalleryBackup]) -> float:
        """Counts the videos that the backup now has, and returns when the newest was added."""
        newest = 0.0
        for report in galleries:
            async for records in record_pages(self.backup, report.name):
                report.videos += len(records)
                report.linked += sum(record.link is not None for record in records)
                newest = max([newest, *(record.added.timestamp() for record in records)])
        return newest

"""Brings the backup's copy of one generation up to date, a video at a time, while writers change it.

It takes no lock in the store, and relies on the order of their writes: a record is written after its files, and files
are deleted only once the record, or the manifest, no longer names them.
"""

from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import suppress
from functools import partial

from cascade.common.tasks import each
from cascade.errors import ConflictError, CovrageError, DamageError, NotFoundError
from cascade.format.claims import Claim, lost_records, read_claims, release, sweep, write_claim
from cascade.format.layout import Generation, Record, SupersededError, check_advice
from cascade.format.record_store import RecordStore, decode_record
from cascade.gallery.backup.files import Content
from cascade.gallery.backup.report import GalleryBackup
from cascade.records import Problem
from cascade.storage.store import RefusedWriteError, count_names, name_pages

OnProgress = Callable[[str, int, int], None]
"""Is given a gallery's name, how many of its videos are done, and how many there are."""

_VIDEOS_AT_ONCE = 8
_ATTEMPTS = 20


class GenerationCopy:
    def __init__(self, source: RecordStore, backup: RecordStore, generation: Generation, report: GalleryBackup) -> None:
        self._source, self._backup, self._generation, self._report = source, backup, generation, report
        self.problems: dict[str, Problem] = {}
        """The videos that could not be copied, by their digests."""

    async def run(self, on_progress: OnProgress) -> None:
        """Raises `SupersededError` if the gallery is re-indexed or dropped meanwhile."""
        source, backup, generation = self._source.store, self._backup.store, self._generation
        videos, content = f"{generation.folder}/videos", f"{generation.folder}/content"
        for claim in await read_claims(backup, generation):
            await release(backup, generation, claim)

        done, total, gone = 0, await count_names(source, videos), []

        async def copy_or_note(video_digest: str) -> None:
            nonlocal done
            if not await self._copy(video_digest):
                gone.append(video_digest)
                return
            done += 1
            on_progress(generation.gallery, done, max(done, total))

        async for stored, copied in _side_by_side(name_pages(source, videos), name_pages(backup, videos)):
            await self._for_each(copy_or_note, stored | copied)
        # A video that is renamed is added and then removed. So removals wait for a second look for new videos, or
        # the backup could be left with neither name.
        async for stored, copied in _side_by_side(name_pages(source, content), name_pages(backup, videos)):
            await self._for_each(self._copy_late, stored - copied)
        await self._for_each(self._remove, gone)
        await self._require_current()

    async def _for_each(self, step: Callable[[str], Awaitable[object]], digests: Iterable[str]) -> None:
        await each(partial(self._alone, step), sorted(digests), _VIDEOS_AT_ONCE)

    async def _alone(self, step: Callable[[str], Awaitable[object]], video_digest: str) -> None:
        """Runs a step for one video. A failure that is the video's own is noted, and stops nothing else."""
        try:
            await step(video_digest)
        except (RefusedWriteError, SupersededError):
            raise
        except CovrageError as error:
            await self._require_current()
            await self._backup.store.check()
            self.problems[video_digest] = Problem(id=await self._name_of(video_digest), error=str(error))

    async def _copy(self, video_digest: str) -> bool:
        """Copies the video's present revision, and returns whether there is one."""
        key = self._generation.record_key_of(video_digest)
        for _ in range(_ATTEMPTS):
            if not (stored := await self._source.store.read(key)):
                await self._require_current()
                return False
            record = decode_record(stored.data, key)
            try:
                await self._copy_revision(record, stored.data)
                return True
            except NotFoundError:
                continue
            except DamageError:
                # Files also vanish when their video is replaced or removed, which is not damage.
                if await self._source.store.read(key) == stored:
                    raise
        raise ConflictError("it is replaced faster than it can be copied")

    async def _copy_revision(self, record: Record, encoded: bytes) -> None:
        source, backup, generation = self._source.store, self._backup.store, self._generation
        folder, key = generation.content_folder(record), generation.record_key(record.id)
        content, copied = Content(generation, record, await source.sizes(folder)), await backup.sizes(folder)
        changes, before = content.changes(copied), (await self._backup.entry_to_overwrite(key)).record
        if (playable := generation.playable_key(record)) in copied.keys() - content.sizes.keys():
            await backup.delete(playable)
        if not changes and before == record:
            return
        # The listing is whole only if nobody had begun to delete the folder.
        now = (await self._source.entry_at(key)).record
        await self._require_current()
        if now is None or now.content != record.content:
            raise NotFoundError(f"{folder} is being deleted")
        # If this run is killed, the claim tells the next one, or `repair`, to delete the unfinished folder.
        claim = Claim(video=record.id, content=record.content)
        with claim.held():
            await write_claim(backup, generation, claim)
            try:
                await content.copy(source, backup, changes, is_in_use=bool(before and before.content == record.content))
                await backup.put(key, encoded)
            finally:
                await release(backup, generation, claim)
        self._report.copied += 1
        self._report.bytes += sum(content.sizes[changed] for changed in changes)

    async def _copy_late(self, video_digest: str) -> None:
        """Handles a video that has files in the store, and no record in the backup."""
        if video_digest not in self.problems and not await self._copy(video_digest):
            await self._require_removed(video_digest)

    async def _remove(self, video_digest: str) -> None:
        backup, generation = self._backup.store, self._generation
        if not await backup.read(generation.record_key_of(video_digest)) or await self._copy(video_digest):
            return
        await self._require_removed(video_digest)
        claim = Claim(video=await self._name_of(video_digest))
        with claim.held():
            await write_claim(backup, generation, claim)
            await backup.delete(generation.record_key_of(video_digest))
            await sweep(backup, generation, video_digest)
            await backup.delete(claim.key(generation))
        self._report.removed += 1

    async def _require_removed(self, video_digest: str) -> None:
        """Tells a lost record from a removal, which deletes the files too."""
        if await lost_records(self._source.store, self._generation, [video_digest]):
            raise DamageError(f"the store has its files, but no record{check_advice(self._generation.gallery)}")
        await self._require_current()

    async def _require_current(self) -> None:
        with suppress(NotFoundError):
            if (await self._source.current_shared(self._generation.gallery)).id == self._generation.id:
                return
        raise SupersededError(f"the gallery {self._generation.gallery} was re-indexed or dropped meanwhile")

    async def _name_of(self, video_digest: str) -> str:
        """The video's id, if either store can tell it, or else the key of its record."""
        problems: list[Problem] = []
        for records in (self._backup, self._source):
            with suppress(CovrageError):
                for record in await records.page(self._generation, [f"{video_digest}.json"], problems):
                    return record.id
        return problems[-1].id if problems else self._generation.record_key_of(video_digest)


async def _side_by_side(
    ours: AsyncIterator[list[str]], theirs: AsyncIterator[list[str]]
) -> AsyncIterator[tuple[set[str], set[str]]]:
    """Reads two sorted listings in step, and yields the digests that each has within the same range."""
    left, right = list[str](), list[str]()
    while True:
        left = left or [name.removesuffix(".json") for name in await anext(ours, [])]
        right = right or [name.removesuffix(".json") for name in await anext(theirs, [])]
        if not left and not right:
            return
        last = min(max(page) for page in (left, right) if page)
        yield {it for it in left if it <= last}, {it for it in right if it <= last}
        left, right = [it for it in left if it > last], [it for it in right if it > last]

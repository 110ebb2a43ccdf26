"""Makes Milvus show what the store holds. Any number of processes may do so at once, for the same videos."""

import json
import logging
from collections import Counter
from collections.abc import AsyncIterator, Iterable, Sequence
from contextlib import asynccontextmanager, suppress
from functools import partial
from itertools import chain

from cascade.common.tasks import each
from cascade.errors import NotFoundError, StorageError
from cascade.format.changes import announce
from cascade.format.claims import Claim, read_others_claims, release, sweep, write_claim
from cascade.format.layout import DamageError, Generation, Record, digest
from cascade.format.record_store import RecordStore
from cascade.format.words_file import read_file
from cascade.milvus.collection import Collection
from cascade.milvus.rows import Row, has_words, head_key, rows_of, video_id
from cascade.milvus.word_rows import FIRST_KEY, WordCollection, word_rows
from cascade.records import Problem
from cascade.roles import Vector

log = logging.getLogger(__name__)
# Milvus 2.3 can lose a deletion that races with others, so each write is read back and repeated if need be.
_ATTEMPTS = 10
_FILES_AT_ONCE = 32


class StoreSync:
    def __init__(
        self, record_store: RecordStore, generation: Generation, collection: Collection, abandoned_seconds: float
    ) -> None:
        self.generation, self.collection, self.words = generation, collection, WordCollection(collection)
        self.records, self._store, self._abandoned_seconds = record_store, record_store.store, abandoned_seconds

    @asynccontextmanager
    async def changing(self, claim: Claim) -> AsyncIterator[list[Claim]]:
        """Holds the claim during the block. If the block fails, the claim stays, and `recover` finishes the work.

        Writers' claims that the block appends to the yielded list are released together with this claim.
        """
        claims_to_release: list[Claim] = []
        with claim.held():
            await write_claim(self._store, self.generation, claim)
            yield claims_to_release
            await release(self._store, self.generation, claim, claims_to_release)

    async def sync_written(self, written: Sequence[tuple[Record, Vector]]) -> set[str]:
        """Writes just-stored records to Milvus in one call. Returns the videos that still need `sync_video`."""
        if not written:
            return set()
        await self._put_words([record for record, _ in written])
        await self.collection.put(row for record, vectors in written for row in rows_of(record, vectors))
        behind = await self.collection.not_showing({head_key(record.id): record.revision for record, _ in written})
        now = await each(self._record, [record.id for record, _ in written])
        overtaken = {record.id for (record, _), stored in zip(written, now, strict=True) if stored != record}
        return overtaken | set(map(video_id, behind))

    async def sync_video(self, video: str, *, prune: bool = True) -> None:
        """Copies one video's state to Milvus, inside `changing`. Once this returns, every search sees that state."""
        record, misses = await self._record(video), 0
        while True:
            await self._copy(video, record)
            # The writer waits for Milvus to catch up, so that searches need not.
            shown = not await self.collection.not_showing({head_key(video): record.revision if record else None})
            # The record is read again, as our write may have landed after another writer's newer one.
            copied, record = record, await self._record(video)
            if record == copied and shown:
                break
            prune = True
            if record == copied:
                misses += 1
            if misses == _ATTEMPTS:
                raise StorageError(f"Milvus accepts the change to {video!r}, but does not show it")
        if prune:
            collections = [self.collection, self.words] if await self.words.exists() else [self.collection]
            await each(partial(self.prune, video), collections)

    async def recover(self) -> int:
        """Finishes what interrupted writers began, and counts the orphans that it deletes."""
        claims = await self._single_claims()
        if not claims:
            return 0
        # This comes before the read of Milvus, so that a writer found dead cannot have written after that read.
        abandoned = [claim for claim in claims if claim.abandoned(self._abandoned_seconds)]
        shown = await self.collection.revisions(sorted({head_key(claim.video) for claim in claims}), strong=True)

        async def finish(video: str) -> int:
            left = [claim for claim in abandoned if claim.video == video]
            try:
                record = await self._record(video)
                if not left and shown.get(head_key(video)) == (record and record.revision):
                    return 0
                async with self.changing(Claim(video=video)):
                    # The claims go before the sweep, so that a writer wrongly taken for dead can no longer commit.
                    await each(self._store.delete, [claim.key(self.generation) for claim in left])
                    await self.sync_video(video)
                    await self._announce(video)
                    return await sweep(self._store, self.generation, digest(video))
            except DamageError as error:
                log.warning("%s", error)
                return 0

        return sum(await each(finish, {claim.video for claim in claims}, 8))

    async def _single_claims(self) -> list[Claim]:
        """Returns others' claims, one a video. An abandoned batch is also split in the store, to end each alone."""
        claims = await read_others_claims(self._store, self.generation)
        for batch in claims:
            if batch.others and batch.abandoned(self._abandoned_seconds):
                await each(partial(write_claim, self._store, self.generation), batch.singles())
                await self._store.delete(batch.key(self.generation))
        return [single for claim in claims for single in claim.singles()]

    async def sync_videos(self, videos: Sequence[str]) -> list[Problem]:
        """Claims and syncs the videos, with one write to Milvus for the stored ones. Returns the damaged ones."""
        damaged: dict[str, Problem] = {}
        written: dict[str, tuple[Record, Vector]] = {}

        async def read(video: str) -> None:
            # `sync_video` tells damage from a video that is being replaced.
            with suppress(DamageError):
                if record := await self._record(video):
                    written[video] = record, await self.records.vectors(self.generation, record)

        async def check_words(record: Record) -> None:
            try:
                await read_file(self._store, self.generation, record)
            except DamageError as error:
                if await self._record(record.id) == record:
                    damaged[record.id] = Problem(id=record.id, error=str(error))

        async def sync_one(video: str) -> None:
            try:
                await self.sync_video(video)
            except DamageError as error:
                damaged[video] = Problem(id=video, error=str(error))

        if not videos:
            return []
        async with self.changing(Claim.of_all([(video, None) for video in videos])):
            await each(read, videos)
            await each(check_words, [record for record, _ in written.values() if record.words], _FILES_AT_ONCE)
            alone = await self.sync_written(list(written.values())) | set(videos) - written.keys()
            wanted = {(head_key(video), record.revision) for video, (record, _) in written.items()}
            shown = (await self.rows_shown(written)).keys() | (await self.words_shown(written)).keys()
            alone |= {video_id(head) for head, _ in shown - wanted}
            await each(sync_one, alone, 8)
        return list(damaged.values())

    async def rows_shown(self, videos: Iterable[str]) -> Counter[tuple[str, str]]:
        """Counts the videos' rows in Milvus, by head key and revision."""
        rows = self.collection.scan(["video", "revision"], _of_videos(videos))
        return Counter([(row["video"], row["revision"]) async for row in rows])

    async def words_shown(self, videos: Iterable[str]) -> dict[tuple[str, str], bool]:
        """Tells for each head key and revision that has rows of words whether it has them all."""
        missing = Counter[tuple[str, str]]()
        if await self.words.exists():
            async for row in self.words.scan(["video", "revision", "total"], _of_videos(videos)):
                missing[row["video"], row["revision"]] += row["total"] - 1
        return {shown: count == 0 for shown, count in missing.items()}

    async def write_words(self, records: Sequence[Record]) -> None:
        """A video whose words cannot be read can still be found by its pictures, and a repair reports it."""

        async def read(record: Record) -> Iterable[Row]:
            with suppress(DamageError):
                return word_rows(record, await read_file(self._store, self.generation, record))
            return []

        for start in range(0, len(records), _FILES_AT_ONCE):
            await self.words.put(chain(*await each(read, records[start : start + _FILES_AT_ONCE])))

    async def _put_words(self, records: Sequence[Record]) -> None:
        """Comes before the heads are written, and waits until every search sees the rows."""
        if records := list(filter(has_words, records)):
            await self.words.require()
            await self.write_words(records)
            await self.words.revisions([FIRST_KEY], strong=True)

    async def _announce(self, video: str) -> None:
        """Tells a running re-indexing of the change, since the writer may have died before it could."""
        with suppress(NotFoundError):
            await announce(self.records, self.generation, [video])

    async def _copy(self, video: str, record: Record | None) -> None:
        if record is None:
            await self.collection.delete([head_key(video)])
            return
        try:
            vectors = await self.records.vectors(self.generation, record)
            await self._put_words([record])
            await self.collection.put(rows_of(record, vectors))
        except DamageError:
            # The vectors also vanish when another writer replaces the video, which is not damage.
            if await self._record(video) == record:
                raise

    async def prune(self, video: str, collection: Collection) -> None:
        """Deletes the rows of past revisions. Rows are listed before the record is read, so none is of a later one."""
        where = f'video == "{head_key(video)}"' + (" and number > 0" if collection is self.collection else "")
        for _ in range(_ATTEMPTS):
            rows = [row async for row in collection.scan(["revision"], where)]
            record = await self._record(video)
            if not (past := [row["key"] for row in rows if row["revision"] != (record and record.revision)]):
                return
            await collection.delete(past)

    async def _record(self, video: str) -> Record | None:
        return (await self.records.entry(self.generation, video)).record


def _of_videos(videos: Iterable[str]) -> str:
    return f"video in {json.dumps([head_key(video) for video in videos] or ['none'])}"

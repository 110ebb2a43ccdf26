"""Makes Milvus show what the store holds. Any number of processes may do so at once, for the same videos."""

import logging
from collections import Counter
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from functools import partial

from cascade.common.tasks import each
from cascade.errors import StorageError
from cascade.format.claims import Claim, read_claims, release, stake, sweep
from cascade.format.layout import DamageError, Generation, Record, digest
from cascade.format.record_store import RecordStore
from cascade.milvus.collection import Collection
from cascade.milvus.rows import OUTDATED, Row, head_key, rows_of, video_id
from cascade.records import Problem, Repaired
from cascade.roles import Vector

log = logging.getLogger(__name__)
_BATCH = 512
# Milvus 2.3 can pass over a deletion that races with others, so each write is read back and repeated if need be.
_ATTEMPTS = 10


class StoreSync:
    def __init__(
        self, record_store: RecordStore, generation: Generation, collection: Collection, patience: float
    ) -> None:
        self.generation, self.collection = generation, collection
        self._record_store, self._store, self._patience = record_store, record_store.store, patience

    @asynccontextmanager
    async def changing(self, claim: Claim) -> AsyncIterator[list[Claim]]:
        """If the work inside does not end well, the claim stays, and `recover` finishes it.

        The list takes the claims that `release` calls tidy.
        """
        tidy: list[Claim] = []
        with claim.held():
            await stake(self._store, self.generation, claim)
            yield tidy
            await release(self._store, self.generation, claim, tidy)

    async def settle_together(self, written: Sequence[tuple[Record, Vector]]) -> set[str]:
        """As `settle`, in one write to Milvus, for records that were just stored. Gives the videos still unsettled."""
        if not written:
            return set()
        await self.collection.put(row for record, vectors in written for row in rows_of(record, vectors))
        behind = await self.collection.not_showing({head_key(record.id): record.revision for record, _ in written})
        now = await each(self._record, [record.id for record, _ in written])
        overtaken = {record.id for (record, _), stored in zip(written, now, strict=True) if stored != record}
        return overtaken | set(map(video_id, behind))

    async def settle(self, video: str, *, prune: bool = True) -> None:
        """Copies one video's state, inside `changing`. Once it returns, every search sees that state."""
        record, misses = await self._record(video), 0
        while True:
            await self._copy(video, record)
            # The writer waits for Milvus to catch up, so that searches need not.
            shown = not await self.collection.not_showing({head_key(video): record.revision if record else None})
            # That write may have landed after a newer one of another writer's.
            copied, record = record, await self._record(video)
            if record == copied and shown:
                break
            prune, misses = True, misses + (record == copied)
            if misses == _ATTEMPTS:
                raise StorageError(f"Milvus accepts the change to {video!r}, but does not show it")
        if prune:
            await self._prune(video)

    async def recover(self) -> int:
        """Finishes what interrupted writers began, and counts the orphans that it deletes."""
        claims = await self._single_claims()
        if not claims:
            return 0
        # Asked first: a writer that is dead by now can change nothing after the look at Milvus.
        abandoned = [claim for claim in claims if claim.abandoned(self._patience)]
        shown = await self.collection.revisions(sorted({head_key(claim.video) for claim in claims}), strong=True)

        async def finish(video: str) -> int:
            left = [claim for claim in abandoned if claim.video == video]
            try:
                record = await self._record(video)
                if not left and shown.get(head_key(video)) == (record and record.revision):
                    return 0
                async with self.changing(Claim(video=video)):
                    # Before the sweep, so that a writer that was wrongly taken for dead can no longer commit.
                    await each(self._store.delete, [claim.key(self.generation) for claim in left])
                    await self.settle(video)
                    return await sweep(self._store, self.generation, digest(video))
            except DamageError as error:
                log.warning("%s", error)
                return 0

        return sum(await each(finish, {claim.video for claim in claims}, 8))

    async def _single_claims(self) -> list[Claim]:
        """An abandoned batch's claim is stored again as one for each video, so that each can be ended alone."""
        claims = await read_claims(self._store, self.generation)
        for batch in claims:
            if batch.others and batch.abandoned(self._patience):
                await each(partial(stake, self._store, self.generation), batch.singles())
                await self._store.delete(batch.key(self.generation))
        return [single for claim in claims for single in claim.singles()]

    async def restore(self, *, leave_claimed: bool = False) -> Repaired:
        """Compares all of Milvus with all of the store, and mends each difference, or those that `recover` will not."""
        report = Repaired()
        if not await self.collection.exists():
            report.restored = await self._rebuild()
        await self.collection.create(self.generation.recipe.dimension)
        await self.collection.load()
        shown = Counter([(row["video"], row["revision"]) async for row in self.collection.scan(["video", "revision"])])
        records, report.problems = await self._record_store.records(self.generation)
        stored = {(head_key(record.id), record.revision): len(record.clips) for record in records}
        known = {record.id for record in records}

        async def mend(video: str) -> None:
            try:
                await self.settle_alone(video)
            except DamageError as error:
                report.problems.append(Problem(id=video, error=str(error)))
            else:
                report.restored += video in known
                report.removed += video not in known

        claims = await read_claims(self._store, self.generation) if leave_claimed else []
        differing = {video_id(head) for (head, _), _ in shown.items() ^ stored.items()}
        await each(mend, differing - {single.video for claim in claims for single in claim.singles()}, 8)
        # A damaged record is met twice, and the second time with its id.
        report.problems = list({problem.error: problem for problem in report.problems}.values())
        report.videos = len(records)
        return report

    async def upgrade(self) -> None:
        """Writes outdated rows again from their records. Each is a write of its own, so a kill loses nothing."""

        async def one(head: Row) -> None:
            with suppress(DamageError):
                await self.settle_alone(video_id(head["key"]))

        after = head_key("")
        while heads := await self.collection.page(after, _BATCH, ["key"], OUTDATED):
            await each(one, heads, 8)
            after = heads[-1]["key"]

    async def sweep(self) -> int:
        """Deletes every folder that no record or claim names."""

        async def one(video_digest: str) -> int:
            with suppress(DamageError):
                return await sweep(self._store, self.generation, video_digest)
            return 0

        return sum(await each(one, await self._store.folders(f"{self.generation.folder}/content")))

    async def _rebuild(self) -> int:
        async def read(record: Record) -> list[Row]:
            # The comparison that follows meets a damaged video again, and reports it.
            with suppress(DamageError):
                return list(rows_of(record, await self._record_store.vectors(self.generation, record)))
            return []

        draft, restored = self.collection.draft(), 0
        await draft.drop()
        await draft.create(self.generation.recipe.dimension)
        records, _ = await self._record_store.records(self.generation)
        for start in range(0, len(records), _BATCH):
            videos = await each(read, records[start : start + _BATCH])
            await draft.put(row for video in videos for row in video)
            restored += sum(map(bool, videos))
        await draft.flush()
        await draft.rename_to(self.collection)
        return restored

    async def settle_alone(self, video: str) -> None:
        async with self.changing(Claim(video=video)):
            await self.settle(video)

    async def _copy(self, video: str, record: Record | None) -> None:
        if record is None:
            await self.collection.delete([head_key(video)])
            return
        try:
            await self.collection.put(rows_of(record, await self._record_store.vectors(self.generation, record)))
        except DamageError:
            # Its vectors also vanish when another writer replaces it.
            if await self._record(video) == record:
                raise

    async def _prune(self, video: str) -> None:
        """Deletes the clips of past revisions. They are listed before the record is read, so none is of a later one."""
        where = f'video == "{head_key(video)}" and number > 0'
        for _ in range(_ATTEMPTS):
            clips = [row async for row in self.collection.scan(["revision"], where)]
            record = await self._record(video)
            if not (past := [row["key"] for row in clips if row["revision"] != (record and record.revision)]):
                return
            await self.collection.delete(past)

    async def _record(self, video: str) -> Record | None:
        return (await self._record_store.entry(self.generation, video)).record

"""Makes Milvus show what the store holds. Any number of processes may do so at once, for the same videos."""

import json
import logging
from collections import Counter
from collections.abc import AsyncIterator, Iterable, Sequence
from contextlib import asynccontextmanager, suppress
from functools import partial

from cascade.common.tasks import each
from cascade.errors import NotFoundError, StorageError
from cascade.format.changes import announce
from cascade.format.claims import Claim, read_others_claims, release, sweep, write_claim
from cascade.format.layout import DamageError, Generation, Record, digest
from cascade.format.record_store import RecordStore
from cascade.milvus.collection import Collection
from cascade.milvus.rows import head_key, rows_of, video_id
from cascade.records import Problem
from cascade.roles import Vector

log = logging.getLogger(__name__)
# Milvus 2.3 can pass over a deletion that races with others, so each write is read back and repeated if need be.
_ATTEMPTS = 10


class StoreSync:
    def __init__(
        self, record_store: RecordStore, generation: Generation, collection: Collection, patience: float
    ) -> None:
        self.generation, self.collection = generation, collection
        self.records, self._store, self._patience = record_store, record_store.store, patience

    @asynccontextmanager
    async def changing(self, claim: Claim) -> AsyncIterator[list[Claim]]:
        """If the work inside does not end well, the claim stays, and `recover` finishes it.

        The list takes the claims that `release` calls tidy.
        """
        claims_to_release: list[Claim] = []
        with claim.held():
            await write_claim(self._store, self.generation, claim)
            yield claims_to_release
            await release(self._store, self.generation, claim, claims_to_release)

    async def settle_together(self, written: Sequence[tuple[Record, Vector]]) -> set[str]:
        """As `sync_video` for records that were just stored, in one write to Milvus. Returns those left to sync."""
        if not written:
            return set()
        await self.collection.put(row for record, vectors in written for row in rows_of(record, vectors))
        behind = await self.collection.not_showing({head_key(record.id): record.revision for record, _ in written})
        now = await each(self._record, [record.id for record, _ in written])
        overtaken = {record.id for (record, _), stored in zip(written, now, strict=True) if stored != record}
        return overtaken | set(map(video_id, behind))

    async def sync_video(self, video: str, *, prune: bool = True) -> None:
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
                    await self.sync_video(video)
                    await self._announce(video)
                    return await sweep(self._store, self.generation, digest(video))
            except DamageError as error:
                log.warning("%s", error)
                return 0

        return sum(await each(finish, {claim.video for claim in claims}, 8))

    async def _single_claims(self) -> list[Claim]:
        """An abandoned batch's claim is stored again as one for each video, so that each can be ended alone."""
        claims = await read_others_claims(self._store, self.generation)
        for batch in claims:
            if batch.others and batch.abandoned(self._patience):
                await each(partial(write_claim, self._store, self.generation), batch.singles())
                await self._store.delete(batch.key(self.generation))
        return [single for claim in claims for single in claim.singles()]

    async def settle_alone(self, video: str) -> None:
        async with self.changing(Claim(video=video)):
            await self.sync_video(video)

    async def settle_all(self, videos: Sequence[str]) -> list[Problem]:
        """As `settle_alone`, with one write to Milvus for those that are stored. Gives those that are damaged."""
        damaged: dict[str, Problem] = {}
        written: dict[str, tuple[Record, Vector]] = {}

        async def read(video: str) -> None:
            # `sync_video` tells damage from a video that is being replaced.
            with suppress(DamageError):
                if record := await self._record(video):
                    written[video] = record, await self.records.vectors(self.generation, record)

        async def sync_one(video: str) -> None:
            try:
                await self.sync_video(video)
            except DamageError as error:
                damaged[video] = Problem(id=video, error=str(error))

        if not videos:
            return []
        async with self.changing(Claim.of_all([(video, None) for video in videos])):
            await each(read, videos)
            alone = await self.settle_together(list(written.values())) | set(videos) - written.keys()
            wanted = {(head_key(video), record.revision) for video, (record, _) in written.items()}
            alone |= {video_id(head) for head, _ in (await self.rows_shown(written)).keys() - wanted}
            await each(sync_one, alone, 8)
        return list(damaged.values())

    async def rows_shown(self, videos: Iterable[str]) -> Counter[tuple[str, str]]:
        """How many rows Milvus has of each revision, by the video's head."""
        where = f"video in {json.dumps([head_key(video) for video in videos] or ['none'])}"
        return Counter(
            [(row["video"], row["revision"]) async for row in self.collection.scan(["video", "revision"], where)]
        )

    async def _announce(self, video: str) -> None:
        """Its writer may have died before it could."""
        with suppress(NotFoundError):
            await announce(self.records, self.generation, [video])

    async def _copy(self, video: str, record: Record | None) -> None:
        if record is None:
            await self.collection.delete([head_key(video)])
            return
        try:
            await self.collection.put(rows_of(record, await self.records.vectors(self.generation, record)))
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
        return (await self.records.entry(self.generation, video)).record

"""The only way to Milvus. It needs no model and no decoder, and its arguments and results can be pickled."""

import asyncio
import json
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any, TypeVar

from cascade.common import tasks
from cascade.errors import NotFoundError, StorageError
from cascade.format.claims import Claim
from cascade.format.layout import (
    Generation,
    Manifest,
    Recipe,
    manifest_key,
)
from cascade.format.names import check_video_id
from cascade.format.origins import PAGE, KnownPage, Lookup, RangeLookup
from cascade.format.record_store import RecordStore
from cascade.gallery.service import repairing, trash
from cascade.gallery.service.commits import Commit, Outcome, claim_of, commit_all
from cascade.gallery.service.open_generations import OpenGenerations
from cascade.milvus import listing, rows
from cascade.milvus.connection import MilvusError, NoCollectionError
from cascade.milvus.key_values import key_values
from cascade.milvus.known_keys import KnownKeys, Sample, SampleCache
from cascade.milvus.nearest import Mask, nearest, vectors_of
from cascade.milvus.said import SaidClips, WordSearch
from cascade.milvus.threshold import similar_rows
from cascade.queries import Group
from cascade.records import GalleryKeys, Problem
from cascade.results import Hit
from cascade.roles import Candidate, Vector
from cascade.settings import Settings
from cascade.spoken.phrases import Phrase
from cascade.storage.store import Store

T = TypeVar("T")


class GalleryService:
    """Any number of instances can share a Milvus server, but only one can use Milvus Lite."""

    def __init__(self, settings: Settings, store: Store) -> None:
        self._store, self._record_store = store, RecordStore(store)
        self._open = OpenGenerations(settings, self._record_store, self._commit_all)
        self._milvus = self._open.milvus
        self._keys, self._key_values = KnownKeys(), SampleCache(key_values, seconds=60)

    async def start(self) -> None:
        """Connects, and repairs Milvus Lite after a crash. The other methods call this themselves."""
        await self._open.start()

    async def close(self) -> None:
        await self._open.close()

    async def check(self) -> None:
        """Raises unless Milvus and the store answer."""
        await self._store.check()
        await self.start()
        await self._milvus.call("list_collections")

    async def create(self, gallery: str, recipe: Recipe) -> Generation:
        """Returns the gallery's current generation. A gallery that does not exist is created with this recipe."""
        await self.start()
        with suppress(NotFoundError):
            return await self._record_store.current(gallery)
        manifest = Manifest(current=Generation(gallery=gallery, recipe=recipe))
        await self._store.swap(manifest_key(gallery), manifest.encode(), None)
        return await self._record_store.current(gallery)

    async def commit(self, generation: Generation, commit: Commit) -> bool:
        """Stores a record and makes it searchable. Returns False, with nothing done, if another writer came first."""
        outcome = await self._open.remembered(generation).commits(commit)
        if outcome is Outcome.CLAIM_LOST:
            video = commit.record.id
            raise StorageError(f"adding {video!r} was taken for abandoned (store.abandoned_seconds); try again")
        return outcome is Outcome.STORED

    async def confirm(self, generation: Generation, video: str, revision: str) -> None:
        """Makes sure that a stored revision is searchable: its writer may have died before that."""
        async with self._open.using(generation, writing=True) as sync:
            if revision not in (await sync.collection.revisions([rows.head_key(video)])).values():
                async with sync.changing(Claim(video=video)):
                    await sync.sync_video(video)

    async def remove(self, generation: Generation, video: str) -> None:
        check_video_id(video)
        # The record is not decoded, so that a damaged one can be removed too.
        if await self._store.read(generation.record_key(video)) is None:
            raise NotFoundError(f"the gallery {generation.gallery} has no video {video!r}")
        await asyncio.shield(self._open.spawn(self._remove(generation, video)))

    async def nearest(
        self, generation: Generation, vector: Vector, count: int, expression: str, mask: Mask, group: Group = "content"
    ) -> list[Candidate]:
        async with self._open.using(generation) as sync:
            found = await nearest(sync.collection, vector, count, expression, mask, group)
        return [rows.candidate(generation, *copies) for copies in found]

    async def shortlist(
        self, generation: Generation, vector: Vector, count: int, expression: str, mask: Mask, group: Group
    ) -> dict[str, Vector]:
        async with self._open.using(generation) as sync:
            found = await nearest(sync.collection, vector, count, expression, mask, group)
            return await vectors_of(sync.collection, [hit for hit, *_ in found])

    async def similar_rows(
        self, generation: Generation, vector: Vector, least: float, expression: str, after: str | None
    ) -> tuple[list[rows.Row], str | None]:
        async with self._open.using(generation) as sync:
            return await similar_rows(sync.collection, vector, least, expression, after)

    async def moments(
        self, generation: Generation, phrase: Phrase, count: int, expression: str, mask: Mask, group: Group
    ) -> list[Hit]:
        """Returns the moments at which the words are said, best first."""
        async with self._open.using(generation) as sync:
            search = WordSearch(generation, sync.collection, sync.words, phrase, expression)
            return await search.moments(count, mask, group)

    async def said_clips(self, generation: Generation, phrase: Phrase, expression: str) -> SaidClips:
        async with self._open.using(generation) as sync:
            return await WordSearch(generation, sync.collection, sync.words, phrase, expression).said_clips()

    async def upgrade(self, generation: Generation) -> None:
        """Adds the built-in keys and the origin to rows that lack them. The work goes on if the caller is cancelled."""
        async with self._open.using(generation) as sync:
            state = self._open.remembered(generation)
            if state.upgrade is None or tasks.failed(state.upgrade):
                state.upgrade = self._open.spawn_resumable(repairing.upgrade(sync))
            await asyncio.shield(state.upgrade)

    async def known(self, generation: Generation, lookup: Lookup) -> KnownPage:
        await self.upgrade(generation)
        conditions = ["number == 0"]
        if lookup.under is not None:
            conditions.append(rows.under(lookup.under))
        if isinstance(lookup, RangeLookup):
            conditions.append(rows.between(lookup.first, lookup.last))
        if lookup.ids is not None:
            conditions.append(f"key in {json.dumps([rows.head_key(video) for video in lookup.ids] or ['none'])}")
        if lookup.sha256 is not None:
            conditions.append(f'sha256 == "{lookup.sha256}"')
        async with self._open.using(generation) as sync:
            after, where = rows.head_key(lookup.after or ""), " and ".join(conditions)
            page = [rows.known(row) for row in await sync.collection.page(after, PAGE, rows.KNOWN_FIELDS, where)]
        return KnownPage(videos=page, next=page[-1].id if len(page) == PAGE else None)

    async def holders(self, generation: Generation, sha256: str) -> list[str]:
        """Returns up to 8 videos with this hash. Adding calls this first, so it raises while writes are refused."""
        return await self._holders(generation, f'sha256 == "{sha256}"')

    async def holders_with_words(self, generation: Generation, sha256: str) -> list[str]:
        return await self._holders(generation, f'sha256 == "{sha256}" and {rows.HAS_TRANSCRIPT}')

    async def video_ids(
        self, generation: Generation, after: str, limit: int, expression: str = "", text: str = ""
    ) -> list[str]:
        async with self._open.using(generation) as sync:
            return await listing.video_ids(sync.collection, after, limit, expression, text)

    async def key_values(self, generation: Generation) -> GalleryKeys:
        async with self._open.using(generation) as sync:
            return await self._key_values.of(sync.collection)

    async def sample_keys(self, generation: Generation) -> Sample:
        async with self._open.using(generation) as sync:
            return await self._keys.sample(sync.collection)

    async def has_key(self, generation: Generation, key: str) -> bool:
        async with self._open.using(generation) as sync:
            return await self._keys.has(sync.collection, key)

    async def counts(self, generation: Generation) -> tuple[int, int]:
        """Returns the numbers of videos and of clips."""
        async with self._open.using(generation) as sync:
            return await sync.collection.counts()

    async def at_milvus(self, generation: Generation, step: Callable[..., Awaitable[T]], *args: Any) -> T:
        """Runs `step(sync, *args)` for a job, again after repairing Milvus Lite if that fails. `step` must pickle."""
        await self.start()
        try:
            return await step(self._open.sync(generation), *args)
        except MilvusError as error:
            if self._milvus.lite is None or isinstance(error, NoCollectionError):
                raise
        self._milvus.lite.suspect = True
        await self.start()
        return await step(self._open.sync(generation), *args)

    async def drop_index(self, generation: str) -> None:
        await self.start()
        await trash.drop_index(self._milvus, generation)
        self._open.forget(generation)

    async def sync_videos(self, generation: Generation, videos: list[str]) -> list[Problem]:
        """Makes Milvus show these videos as the store has them, in a generation that is still being built."""
        await self.start()
        if not await (sync := self._open.sync(generation)).collection.exists():
            return (await repairing.restore(sync)).problems
        return await sync.sync_videos(videos)

    async def _holders(self, generation: Generation, where: str) -> list[str]:
        async with self._open.using(generation, writing=True) as sync:
            return [rows.video_id(row["key"]) for row in await sync.collection.heads(where, ["key"], 8)]

    async def _commit_all(self, generation: Generation, batch: list[Commit]) -> list[Outcome]:
        async with self._open.changing(generation, claim_of(batch)) as (sync, claims_to_release):
            if any(rows.has_words(commit.record) for commit in batch):
                # This refuses the write before anything changes, if Milvus has lost the gallery's words.
                await sync.words.require()
            outcomes = await commit_all(sync, batch)
            for commit, outcome in zip(batch, outcomes, strict=True):
                if outcome is Outcome.STORED and not commit.previous.record:
                    claims_to_release.append(commit.claim)
        return outcomes

    async def _remove(self, generation: Generation, video: str) -> None:
        async with self._open.changing(generation, Claim(video=video)) as (sync, _):
            await self._store.delete(generation.record_key(video))
            await sync.sync_video(video)

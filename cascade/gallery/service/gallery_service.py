"""The only way to Milvus. It needs no model and no decoder, and its arguments and results can be pickled."""

import asyncio
import json
import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from cachetools import TTLCache

from cascade.common import tasks
from cascade.common.batching import Batcher
from cascade.errors import ConflictError, NotFoundError, StorageError
from cascade.format.changes import announce, wait_for_switch
from cascade.format.claims import Claim
from cascade.format.layout import (
    DamageError,
    Generation,
    LostIndexError,
    Manifest,
    Recipe,
    SupersededError,
    manifest_key,
)
from cascade.format.names import check_video_id
from cascade.format.origins import PAGE, KnownPage, Lookup, RangeLookup
from cascade.format.record_store import RecordStore
from cascade.gallery.service import repairing, trash
from cascade.gallery.service.commits import Commit, Outcome, claim_of, commit_all
from cascade.gallery.service.recovery import PATIENCE_SECONDS, Recovery
from cascade.gallery.service.store_sync import StoreSync
from cascade.milvus import listing, rows
from cascade.milvus.collection import Collection
from cascade.milvus.connection import Milvus, MilvusError, NoCollectionError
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
from cascade.storage.store import RefusedWriteError, Store

T = TypeVar("T")
log = logging.getLogger(__name__)

_TRASH_SECONDS = 60
_MOST_OPEN, _IDLE_SECONDS = 10_000, 3600


@dataclass
class _OpenGeneration:
    """What is remembered of a generation. It can be forgotten at any time, as the next use opens it again."""

    sync: StoreSync
    commits: Batcher[Commit, Outcome]
    opening: asyncio.Task[Recovery] | None = None
    upgrade: asyncio.Task[None] | None = None


class GalleryService:
    """Any number of instances can share a Milvus server, but only one can use Milvus Lite."""

    def __init__(self, settings: Settings, store: Store) -> None:
        self._store, self._record_store, self._milvus = store, RecordStore(store), Milvus(settings)
        self._abandoned_seconds = settings.store.abandoned_seconds
        # Nothing tells this instance of a drop that another one made, so idle generations expire.
        self._generations: TTLCache[str, _OpenGeneration] = TTLCache(_MOST_OPEN, ttl=_IDLE_SECONDS)
        self._emptying: asyncio.Task[None] | None = None
        self._keys, self._key_values = KnownKeys(), SampleCache(key_values, seconds=60)
        self._running: set[asyncio.Task[Any]] = set()
        self._resumable: set[asyncio.Task[Any]] = set()
        self._starting: asyncio.Task[None] | None = None

    async def start(self) -> None:
        """Connects, and repairs Milvus Lite after a crash. The other methods call this themselves."""
        damaged = self._milvus.lite is not None and self._milvus.lite.suspect
        if self._starting is None or tasks.failed(self._starting) or (self._starting.done() and damaged):
            self._starting = self._spawn_resumable(self._start())
        await asyncio.shield(self._starting)

    async def close(self) -> None:
        """Waits for writes to finish. Recovery is cancelled, since the next start resumes it."""
        for task in self._resumable:
            task.cancel()
        while self._running:
            await asyncio.wait(self._running)
        await self._milvus.close()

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
        outcome = await self._remembered(generation).commits(commit)
        if outcome is Outcome.CLAIM_LOST:
            video = commit.record.id
            raise StorageError(f"adding {video!r} was taken for abandoned (store.abandoned_seconds); try again")
        return outcome is Outcome.STORED

    async def confirm(self, generation: Generation, video: str, revision: str) -> None:
        """Makes sure that a stored revision is searchable: its writer may have died before that."""
        async with self._using(generation, writing=True) as sync:
            if revision not in (await sync.collection.revisions([rows.head_key(video)])).values():
                async with sync.changing(Claim(video=video)):
                    await sync.sync_video(video)

    async def remove(self, generation: Generation, video: str) -> None:
        check_video_id(video)
        # The record is not decoded, so that a damaged one can be removed too.
        if await self._store.read(generation.record_key(video)) is None:
            raise NotFoundError(f"the gallery {generation.gallery} has no video {video!r}")
        await asyncio.shield(self._spawn(self._remove(generation, video)))

    async def nearest(
        self, generation: Generation, vector: Vector, count: int, expression: str, mask: Mask, group: Group = "content"
    ) -> list[Candidate]:
        async with self._using(generation) as sync:
            found = await nearest(sync.collection, vector, count, expression, mask, group)
        return [rows.candidate(generation, *copies) for copies in found]

    async def shortlist(
        self, generation: Generation, vector: Vector, count: int, expression: str, mask: Mask, group: Group
    ) -> dict[str, Vector]:
        async with self._using(generation) as sync:
            found = await nearest(sync.collection, vector, count, expression, mask, group)
            return await vectors_of(sync.collection, [hit for hit, *_ in found])

    async def similar_rows(
        self, generation: Generation, vector: Vector, least: float, expression: str, after: str | None
    ) -> tuple[list[rows.Row], str | None]:
        async with self._using(generation) as sync:
            return await similar_rows(sync.collection, vector, least, expression, after)

    async def moments(
        self, generation: Generation, phrase: Phrase, count: int, expression: str, mask: Mask, group: Group
    ) -> list[Hit]:
        """Returns the moments at which the words are said, best first."""
        async with self._using(generation) as sync:
            search = WordSearch(generation, sync.collection, sync.words, phrase, expression)
            return await search.moments(count, mask, group)

    async def said_clips(self, generation: Generation, phrase: Phrase, expression: str) -> SaidClips:
        async with self._using(generation) as sync:
            return await WordSearch(generation, sync.collection, sync.words, phrase, expression).said_clips()

    async def upgrade(self, generation: Generation) -> None:
        """Adds the built-in keys and the origin to rows that lack them. The work goes on if the caller is cancelled."""
        async with self._using(generation) as sync:
            state = self._remembered(generation)
            if state.upgrade is None or tasks.failed(state.upgrade):
                state.upgrade = self._spawn_resumable(repairing.upgrade(sync))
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
        async with self._using(generation) as sync:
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
        async with self._using(generation) as sync:
            return await listing.video_ids(sync.collection, after, limit, expression, text)

    async def key_values(self, generation: Generation) -> GalleryKeys:
        async with self._using(generation) as sync:
            return await self._key_values.of(sync.collection)

    async def sample_keys(self, generation: Generation) -> Sample:
        async with self._using(generation) as sync:
            return await self._keys.sample(sync.collection)

    async def has_key(self, generation: Generation, key: str) -> bool:
        async with self._using(generation) as sync:
            return await self._keys.has(sync.collection, key)

    async def counts(self, generation: Generation) -> tuple[int, int]:
        """Returns the numbers of videos and of clips."""
        async with self._using(generation) as sync:
            return await sync.collection.counts()

    async def at_milvus(self, generation: Generation, step: Callable[..., Awaitable[T]], *args: Any) -> T:
        """Runs `step(sync, *args)` for a job, again after repairing Milvus Lite if that fails. `step` must pickle."""
        await self.start()
        try:
            return await step(self._sync(generation), *args)
        except MilvusError as error:
            if self._milvus.lite is None or isinstance(error, NoCollectionError):
                raise
        self._milvus.lite.suspect = True
        await self.start()
        return await step(self._sync(generation), *args)

    async def drop_index(self, generation: str) -> None:
        await self.start()
        await trash.drop_index(self._milvus, generation)
        self._generations.pop(generation, None)

    async def sync_videos(self, generation: Generation, videos: list[str]) -> list[Problem]:
        """Makes Milvus show these videos as the store has them, in a generation that is still being built."""
        await self.start()
        if not await (sync := self._sync(generation)).collection.exists():
            return (await repairing.restore(sync)).problems
        return await sync.sync_videos(videos)

    async def _holders(self, generation: Generation, where: str) -> list[str]:
        async with self._using(generation, writing=True) as sync:
            return [rows.video_id(row["key"]) for row in await sync.collection.heads(where, ["key"], 8)]

    async def _start(self) -> None:
        await self._milvus.take_folder()
        if (lite := self._milvus.lite) and lite.suspect:
            log.warning("checking the index against the store, as a write was interrupted or failed; nothing is lost")
            await self._milvus.disconnect()
            try:
                await self._restore_all()
            except MilvusError as error:
                log.warning("Milvus Lite's data is damaged, and is being rebuilt from the store: %s", error)
                await self._milvus.disconnect(wipe=True)
                await self._restore_all()
            lite.suspect = False
        if self._emptying is None:
            self._emptying = self._spawn_resumable(self._empty_trash_until_done(tried := asyncio.Event()))
            with suppress(TimeoutError):
                await asyncio.wait_for(tried.wait(), PATIENCE_SECONDS)

    async def _empty_trash_until_done(self, tried: asyncio.Event) -> None:
        while True:
            try:
                await trash.empty(self._record_store, self._milvus)
                return
            except RefusedWriteError as error:
                log.warning("a dropped gallery cannot be deleted yet: %s", error)
            except StorageError:
                pass  # The next call that needs the store or Milvus reports the failure.
            finally:
                tried.set()
            await asyncio.sleep(_TRASH_SECONDS)

    async def _restore_all(self) -> None:
        await self._milvus.call("list_collections")
        for gallery in await self._record_store.galleries():
            # A damaged gallery is skipped here, and reported when it is used.
            with suppress(ConflictError, DamageError):
                manifest = await self._record_store.manifest(gallery)
                await repairing.restore(self._sync(manifest.current), leave_claimed=True)
                if manifest.next:
                    await trash.drop_index(self._milvus, manifest.next.id)

    async def _commit_all(self, generation: Generation, batch: list[Commit]) -> list[Outcome]:
        async with self._changing(generation, claim_of(batch)) as (sync, claims_to_release):
            if any(rows.has_words(commit.record) for commit in batch):
                # This refuses the write before anything changes, if Milvus has lost the gallery's words.
                await sync.words.require()
            outcomes = await commit_all(sync, batch)
            for commit, outcome in zip(batch, outcomes, strict=True):
                if outcome is Outcome.STORED and not commit.previous.record:
                    claims_to_release.append(commit.claim)
        return outcomes

    async def _remove(self, generation: Generation, video: str) -> None:
        async with self._changing(generation, Claim(video=video)) as (sync, _):
            await self._store.delete(generation.record_key(video))
            await sync.sync_video(video)

    @asynccontextmanager
    async def _changing(self, generation: Generation, claim: Claim) -> AsyncIterator[tuple[StoreSync, list[Claim]]]:
        # A removal does not wait for interrupted writes to be finished, as it may be what unblocks them.
        async with self._using(generation, writing=claim.content is not None) as sync:
            # Refuse the write before anything changes, if Milvus is down or has lost the collection.
            if not await sync.collection.exists():
                raise NoCollectionError
            recovery = await self._opened(generation)
            try:
                _require_current(await wait_for_switch(self._record_store, generation.gallery), generation)
                async with sync.changing(claim) as claims_to_release:
                    try:
                        yield sync, claims_to_release
                    finally:
                        videos = [single.video for single in claim.singles()]
                        _require_current(await announce(self._record_store, generation, videos), generation)
            except BaseException as error:
                recovery.write_failed()
                if isinstance(error, ConflictError | NotFoundError) and not await sync.collection.exists():
                    # The generation is gone, and this write may have put files back into its folder.
                    await trash.mark(self._store, generation)
                    await trash.empty(self._record_store, self._milvus)
                raise

    @asynccontextmanager
    async def _using(self, generation: Generation, *, writing: bool = False) -> AsyncIterator[StoreSync]:
        await self.start()
        try:
            try:
                recovery = await self._opened(generation)
                await (recovery.before_writing() if writing else recovery.before_reading())
                # If that recovery failed inside Milvus Lite, this repairs it.
                await self.start()
                yield self._sync(generation)
            except NoCollectionError:
                _require_current(await self._record_store.manifest(generation.gallery), generation)
                raise LostIndexError(
                    f"Milvus has lost its index of the gallery {generation.gallery}; the videos are safe in the "
                    f"store, so run `covrage repair --gallery {generation.gallery}`"
                ) from None
        except (SupersededError, NotFoundError):
            self._generations.pop(generation.id, None)
            raise

    async def _opened(self, generation: Generation) -> Recovery:
        state = self._remembered(generation)
        if state.opening is None or tasks.failed(state.opening):
            state.opening = self._spawn_resumable(self._open(state.sync))
        return await asyncio.shield(state.opening)

    async def _open(self, sync: StoreSync) -> Recovery:
        generation = sync.generation
        manifest = await self._record_store.manifest(generation.gallery)
        _require_current(manifest, generation)
        if not manifest.ready:
            await sync.collection.create(generation.recipe.dimension)
            await self._record_store.change_manifest(
                generation.gallery, lambda now: {"ready": True} if now.current == generation else {}
            )
        await sync.collection.load()
        return Recovery(sync.recover, self._spawn_resumable)

    def _sync(self, generation: Generation) -> StoreSync:
        return self._remembered(generation).sync

    def _remembered(self, generation: Generation) -> _OpenGeneration:
        if (state := self._generations.get(generation.id)) is None:
            collection = Collection.of(self._milvus, generation.id)
            sync = StoreSync(self._record_store, generation, collection, self._abandoned_seconds)
            state = _OpenGeneration(sync, Batcher(partial(self._commit_all, generation), self._spawn))
        # Storing it again renews its time.
        self._generations[generation.id] = state
        return state

    def _spawn_resumable(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        """Like `_spawn`, for work that `close` cancels, since the next start does it again."""
        task = self._spawn(work)
        self._resumable.add(task)
        task.add_done_callback(self._resumable.discard)
        return task

    def _spawn(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        """Starts a task that survives its caller's cancellation, and that `close` waits for."""
        task = tasks.start(work)
        self._running.add(task)
        task.add_done_callback(self._running.discard)
        return task


def _require_current(manifest: Manifest, generation: Generation) -> None:
    if manifest.current.id != generation.id:
        raise SupersededError(f"the gallery {generation.gallery} was re-indexed or made anew meanwhile; try again")

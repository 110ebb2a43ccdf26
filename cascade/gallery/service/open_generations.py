"""The life of the connection to Milvus, and of the generations that are in use."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable, Coroutine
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
    SupersededError,
)
from cascade.format.record_store import RecordStore
from cascade.gallery.service import repairing, trash
from cascade.gallery.service.commits import Commit, Outcome
from cascade.gallery.service.recovery import PATIENCE_SECONDS, Recovery
from cascade.gallery.service.store_sync import StoreSync
from cascade.milvus.collection import Collection
from cascade.milvus.connection import Milvus, MilvusError, NoCollectionError
from cascade.settings import Settings
from cascade.storage.store import RefusedWriteError

T = TypeVar("T")
CommitAll = Callable[[Generation, list[Commit]], Coroutine[Any, Any, list[Outcome]]]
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


class OpenGenerations:
    """Starts Milvus, opens each generation at its first use, and owns the tasks that outlive their callers."""

    def __init__(self, settings: Settings, record_store: RecordStore, commit_all: CommitAll) -> None:
        self.milvus = Milvus(settings)
        self._store, self._record_store, self._commit_all = record_store.store, record_store, commit_all
        self._abandoned_seconds = settings.store.abandoned_seconds
        # Nothing tells this instance of a drop that another one made, so idle generations expire.
        self._generations: TTLCache[str, _OpenGeneration] = TTLCache(_MOST_OPEN, ttl=_IDLE_SECONDS)
        self._emptying: asyncio.Task[None] | None = None
        self._running: set[asyncio.Task[Any]] = set()
        self._resumable: set[asyncio.Task[Any]] = set()
        self._starting: asyncio.Task[None] | None = None

    async def start(self) -> None:
        """Connects, and repairs Milvus Lite after a crash. Using a generation calls this first."""
        damaged = self.milvus.lite is not None and self.milvus.lite.suspect
        if self._starting is None or tasks.failed(self._starting) or (self._starting.done() and damaged):
            self._starting = self.spawn_resumable(self._start())
        await asyncio.shield(self._starting)

    async def close(self) -> None:
        """Waits for writes to finish. Recovery is cancelled, since the next start resumes it."""
        for task in self._resumable:
            task.cancel()
        while self._running:
            await asyncio.wait(self._running)
        await self.milvus.close()

    @asynccontextmanager
    async def changing(self, generation: Generation, claim: Claim) -> AsyncIterator[tuple[StoreSync, list[Claim]]]:
        # A removal does not wait for interrupted writes to be finished, as it may be what unblocks them.
        async with self.using(generation, writing=claim.content is not None) as sync:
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
                    await trash.empty(self._record_store, self.milvus)
                raise

    @asynccontextmanager
    async def using(self, generation: Generation, *, writing: bool = False) -> AsyncIterator[StoreSync]:
        await self.start()
        try:
            try:
                recovery = await self._opened(generation)
                await (recovery.before_writing() if writing else recovery.before_reading())
                # If that recovery failed inside Milvus Lite, this repairs it.
                await self.start()
                yield self.sync(generation)
            except NoCollectionError:
                _require_current(await self._record_store.manifest(generation.gallery), generation)
                raise LostIndexError(
                    f"Milvus has lost its index of the gallery {generation.gallery}; the videos are safe in the "
                    f"store, so run `covrage repair --gallery {generation.gallery}`"
                ) from None
        except (SupersededError, NotFoundError):
            self.forget(generation.id)
            raise

    def sync(self, generation: Generation) -> StoreSync:
        return self.remembered(generation).sync

    def remembered(self, generation: Generation) -> _OpenGeneration:
        if (state := self._generations.get(generation.id)) is None:
            collection = Collection.of(self.milvus, generation.id)
            sync = StoreSync(self._record_store, generation, collection, self._abandoned_seconds)
            state = _OpenGeneration(sync, Batcher(partial(self._commit_all, generation), self.spawn))
        # Storing it again renews its time.
        self._generations[generation.id] = state
        return state

    def spawn_resumable(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        """Like `spawn`, for work that `close` cancels, since the next start does it again."""
        task = self.spawn(work)
        self._resumable.add(task)
        task.add_done_callback(self._resumable.discard)
        return task

    def spawn(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        """Starts a task that survives its caller's cancellation, and that `close` waits for."""
        task = tasks.start(work)
        self._running.add(task)
        task.add_done_callback(self._running.discard)
        return task

    def forget(self, generation: str) -> None:
        self._generations.pop(generation, None)

    async def _opened(self, generation: Generation) -> Recovery:
        state = self.remembered(generation)
        if state.opening is None or tasks.failed(state.opening):
            state.opening = self.spawn_resumable(self._open(state.sync))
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
        return Recovery(sync.recover, self.spawn_resumable)

    async def _start(self) -> None:
        await self.milvus.take_folder()
        if (lite := self.milvus.lite) and lite.suspect:
            log.warning("checking the index against the store, as a write was interrupted or failed; nothing is lost")
            await self.milvus.disconnect()
            try:
                await self._restore_all()
            except MilvusError as error:
                log.warning("Milvus Lite's data is damaged, and is being rebuilt from the store: %s", error)
                await self.milvus.disconnect(wipe=True)
                await self._restore_all()
            lite.suspect = False
        if self._emptying is None:
            self._emptying = self.spawn_resumable(self._empty_trash_until_done(tried := asyncio.Event()))
            with suppress(TimeoutError):
                await asyncio.wait_for(tried.wait(), PATIENCE_SECONDS)

    async def _empty_trash_until_done(self, tried: asyncio.Event) -> None:
        while True:
            try:
                await trash.empty(self._record_store, self.milvus)
                return
            except RefusedWriteError as error:
                log.warning("a dropped gallery cannot be deleted yet: %s", error)
            except StorageError:
                pass  # The next call that needs the store or Milvus reports the failure.
            finally:
                tried.set()
            await asyncio.sleep(_TRASH_SECONDS)

    async def _restore_all(self) -> None:
        await self.milvus.call("list_collections")
        for gallery in await self._record_store.galleries():
            # A damaged gallery is skipped here, and reported when it is used.
            with suppress(ConflictError, DamageError):
                manifest = await self._record_store.manifest(gallery)
                await repairing.restore(self.sync(manifest.current), leave_claimed=True)
                if manifest.next:
                    await trash.drop_index(self.milvus, manifest.next.id)


def _require_current(manifest: Manifest, generation: Generation) -> None:
    if manifest.current.id != generation.id:
        raise SupersededError(f"the gallery {generation.gallery} was re-indexed or made anew meanwhile; try again")

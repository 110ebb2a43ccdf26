"""Finds a video's original, in the store or where it was linked, and keeps a playable copy if it needs one."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path

from cachetools import LRUCache

from cascade.common import tasks
from cascade.common.scratch import scratch_folder
from cascade.errors import NotFoundError, StorageError, VideoError
from cascade.files.links import path_of
from cascade.files.video_file import VideoFile
from cascade.format import playable_copies
from cascade.format.layout import Generation, Link, Record, check_advice
from cascade.gallery.dependencies import Dependencies
from cascade.gallery.media import Media
from cascade.gallery.writing.clip_writing import claimed, keep_scan
from cascade.storage.bucket import BucketStore, open_object
from cascade.storage.folder import FolderStore
from cascade.storage.store import Store, is_bucket
from cascade.video import Scan
from cascade.video.cutting.kept_scans import is_worth_keeping, unpack_scan
from cascade.video.cutting.ranges import RemoteFile


class Originals:
    def __init__(self, deps: Dependencies) -> None:
        self._deps = deps
        self._hashes: LRUCache[VideoFile, str] = LRUCache(1024)
        self._converting: dict[str, asyncio.Task[int]] = {}

    async def original(self, generation: Generation, record: Record) -> Media:
        store, key = await self._locate(generation, record)
        return Media(record.size, record.media_type, record.sha256, store, key)

    async def playable(self, generation: Generation, record: Record) -> Media:
        if record.plays_in_browsers:
            return await self.original(generation, record)
        store, key = self._deps.store, generation.playable_key(record)
        if key not in self._converting:
            self._converting[key] = tasks.start(self._playable_size(generation, record))
            self._converting[key].add_done_callback(lambda _: self._converting.pop(key))
        # A long conversion outlasts a browser's patience, and must not start again with each request.
        size = await asyncio.shield(self._converting[key])
        return Media(size, "video/mp4", f"{record.content}-{size}", store, key)

    @asynccontextmanager
    async def local(self, generation: Generation, record: Record, *, verify: bool = False) -> AsyncIterator[Path]:
        """The original as a file on this machine. A download is always hashed, and with `verify` any file is."""
        store, key = await self._locate(generation, record)
        if isinstance(store, FolderStore):
            if verify and await VideoFile.at(store.root / key).sha256() != record.sha256:
                raise _gone(generation, record)
            yield store.root / key
            return
        with scratch_folder() as folder:
            await store.download(key, folder / "original")
            if await VideoFile.at(folder / "original").sha256() != record.sha256:
                raise _gone(generation, record)
            yield folder / "original"

    @asynccontextmanager
    async def scanned(self, generation: Generation, record: Record) -> AsyncIterator[Scan]:
        """Yields the original's scan. If the scan was stored, only the ranges that are decoded are read."""
        if scan := await self._kept_scan(generation, record):
            yield scan
            return
        async with self.local(generation, record) as path:
            scan = await self._deps.decoder.scan(path)
            if is_worth_keeping(record.duration):
                with suppress(StorageError):  # A stored scan only saves work the next time.
                    async with claimed(self._deps.store, generation, record):
                        await keep_scan(self._deps.store, generation, record, scan)
            yield scan

    def url(self, generation: Generation, record: Record) -> str:
        if record.link:
            return record.link.place
        store, key = self._deps.store, generation.original_key(record)
        if isinstance(store, FolderStore):
            return (store.root / key).absolute().as_uri()
        return f"{str(self._deps.settings.store.url).rstrip('/')}/{key}"

    async def _kept_scan(self, generation: Generation, record: Record) -> Scan | None:
        kept = is_worth_keeping(record.duration) and await self._deps.store.read(generation.scan_key(record))
        if not kept:
            return None
        store, key = await self._locate(generation, record)
        etag = record.link and record.link.etag
        if etag and isinstance(store, BucketStore) and (await store.facts(key)).etag != etag:
            return None  # The object was rewritten, and only its hash can tell whether it is the same.

        async def fetch(start: int, end: int) -> bytes:
            try:
                return b"".join([chunk async for chunk in store.stream(key, start, end)])
            except NotFoundError:
                raise _gone(generation, record) from None

        file = store.root / key if isinstance(store, FolderStore) else RemoteFile(record.size, record.sha256, fetch)
        return await asyncio.to_thread(unpack_scan, kept.data, file)

    async def _playable_size(self, generation: Generation, record: Record) -> int:
        """Returns the size of the playable copy, after making the copy if there is none."""
        store, key = self._deps.store, generation.playable_key(record)
        with suppress(NotFoundError):
            return await store.size(key)
        async with self.local(generation, record) as path, claimed(store, generation, record):
            with scratch_folder() as folder:
                await self._deps.decoder.playable(path, folder / "playable.mp4")
                await playable_copies.note(store, generation, record)
                await store.put(key, folder / "playable.mp4")
        return await store.size(key)

    async def _locate(self, generation: Generation, record: Record) -> tuple[Store, str]:
        store: Store
        with suppress(NotFoundError, VideoError):
            if record.link is None:
                store, key = self._deps.store, generation.original_key(record)
            elif is_bucket(record.link.place):
                store, key = open_object(record.link.place, self._deps.settings.store)
            else:
                file = VideoFile.at(path_of(record.link.place))
                if file.size != record.size or not await self._is_unchanged(file, record.link, record):
                    raise _gone(generation, record)
                return FolderStore(file.path.parent), file.path.name
            if await store.size(key) == record.size:
                return store, key
        raise _gone(generation, record)

    async def _is_unchanged(self, file: VideoFile, link: Link, record: Record) -> bool:
        if file.modified == link.modified:
            return True
        if file not in self._hashes:
            self._hashes[file] = await file.sha256()
        return self._hashes[file] == record.sha256


def _gone(generation: Generation, record: Record) -> NotFoundError:
    if record.link is None:
        advice = check_advice(generation.gallery)
        return NotFoundError(f"the stored original of {record.id!r} is missing or damaged{advice}")
    return NotFoundError(
        f"the original of {record.id!r} was moved, changed or deleted; index it again from where it is now"
    )

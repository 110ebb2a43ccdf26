"""The one way in which the server reads a place that a caller names."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Protocol

from cascade.common.urls import BUCKET_SCHEMES, WEB_SCHEMES
from cascade.errors import LimitError
from cascade.files.discovery import Listing, SourceFile
from cascade.files.places import not_allowed, scheme_of, shown
from cascade.settings import Settings
from serve.fetching.buckets import Buckets
from serve.fetching.folders import Folders
from serve.fetching.spool import scratch_file
from serve.fetching.web import Resolver, Web, resolve


class Reader(Protocol):
    """Each method refuses a place outside the allow-list."""

    def check(self, place: str) -> object: ...

    async def find(self, place: str, after: str, exclude: Sequence[str] = (), photos: bool = False) -> Listing:
        """The video at a place, or a page of those under it."""

    async def download(self, place: str, path: Path, limit: int) -> None: ...


class Fetcher:
    def __init__(self, settings: Settings, resolver: Resolver = resolve) -> None:
        self._seconds, self._limit = settings.api.fetch_seconds, settings.limits.size("video_bytes")
        self._folders = Folders(settings)
        self._readers: dict[str, Reader] = {
            **dict.fromkeys(WEB_SCHEMES, Web(settings.api, resolver)),
            **dict.fromkeys(BUCKET_SCHEMES, Buckets(settings)),
            "": self._folders,
        }

    def check(self, place: str) -> None:
        self._reader(place).check(place)

    async def find(self, place: str, after: str, exclude: Sequence[str] = (), photos: bool = False) -> Listing:
        return await self._reader(place).find(place, after, exclude, photos)

    @asynccontextmanager
    async def fetched(self, found: SourceFile) -> AsyncIterator[Path]:
        if found.size > self._limit and not scheme_of(found.place):
            # Only a link may be this large. A copy might not fit on the disk, so the file is read where it lies.
            yield await asyncio.to_thread(self._folders.check, found.place)
            return
        with scratch_file() as path:
            await self.download(found.place, path, self._limit)
            yield path

    async def download(self, place: str, path: Path, limit: int) -> None:
        try:
            async with asyncio.timeout(self._seconds):
                await self._reader(place).download(place, path, limit)
        except TimeoutError:
            raise LimitError(f"{shown(place)} took over {self._seconds:g} s to fetch (api.fetch_seconds)") from None

    def _reader(self, place: str) -> Reader:
        if scheme_of(place) not in self._readers:
            raise not_allowed(place)
        return self._readers[scheme_of(place)]

"""The one way in which the server reads a place that a caller names."""

import asyncio
from pathlib import Path
from typing import Protocol

from pydantic import JsonValue

from cascade.errors import LimitError
from cascade.files.discovery import Found
from cascade.records import Added
from cascade.settings import Settings
from cascade.settings.api import BUCKET_SCHEMES, WEB_SCHEMES
from serve.fetching.buckets import Buckets
from serve.fetching.folders import Folders
from serve.fetching.places import not_allowed, scheme_of, shown
from serve.fetching.spool import scratch_file
from serve.fetching.web import Resolver, Web, resolve
from serve.jobs.import_store import Item


class Reader(Protocol):
    """Each method refuses a place outside the allow-list."""

    def check(self, place: str) -> object: ...

    async def find(self, place: str) -> list[Found]:
        """The video at a place, or those under it."""

    async def download(self, place: str, path: Path, limit: int) -> None: ...


class Fetcher:
    def __init__(self, settings: Settings, resolver: Resolver = resolve) -> None:
        self._seconds = settings.api.fetch_seconds
        self._readers: dict[str, Reader] = {
            **dict.fromkeys(WEB_SCHEMES, Web(settings.api, resolver)),
            **dict.fromkeys(BUCKET_SCHEMES, Buckets(settings)),
            "": Folders(settings),
        }

    def check(self, place: str) -> None:
        self._reader(place).check(place)

    async def find(self, place: str) -> list[Found]:
        return await self._reader(place).find(place)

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


class Adder(Protocol):
    async def add(
        self,
        path: Path,
        video_id: str,
        *,
        gallery: str,
        metadata: dict[str, JsonValue] | None,
        replace: bool,
        copy: bool,
    ) -> Added: ...


class Importer:
    """Fetches and adds one item, in whichever process it is called."""

    def __init__(self, settings: Settings, engine: Adder) -> None:
        self._fetcher, self._engine, self._limit = Fetcher(settings), engine, settings.limits.video_bytes

    async def __call__(self, item: Item) -> Added:
        with scratch_file() as path:
            await self._fetcher.download(item.place, path, self._limit)
            return await self._engine.add(
                path, item.id, gallery=item.gallery, metadata=item.metadata, replace=item.replace, copy=True
            )

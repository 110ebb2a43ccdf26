"""Fetches and adds one item of an import."""

from pathlib import Path
from typing import Protocol

from pydantic import JsonValue

from cascade.format.layout import Origin
from cascade.jobs.import_store import Item
from cascade.records import Added
from cascade.settings import Settings
from serve.fetching.fetcher import Fetcher
from serve.fetching.spool import scratch_file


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
        origin: Origin | None = None,
    ) -> Added: ...


class Importer:
    """Fetches and adds one item, in whichever process it is called."""

    def __init__(self, settings: Settings, engine: Adder) -> None:
        self._fetcher, self._engine, self._limit = Fetcher(settings), engine, settings.limits.size("video_bytes")

    async def __call__(self, item: Item) -> Added:
        with scratch_file() as path:
            await self._fetcher.download(item.place, path, self._limit)
            return await self._engine.add(
                path, item.id, gallery=item.gallery, metadata=item.metadata, replace=item.replace, copy=True
            )

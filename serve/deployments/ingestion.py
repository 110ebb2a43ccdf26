"""A replica that decodes videos and adds them to galleries."""

from typing import Any

from cascade.engine import Engine
from cascade.gallery.ingest import Addition
from cascade.jobs.import_store import Item
from cascade.records import Added, Reindexed
from serve.calls.uploads import Upload
from serve.deployments.engines import EngineReplica, Handles
from serve.fetching.importer import Importer


class IngestionReplica(EngineReplica):
    def __init__(self, args: dict[str, Any], handles: Handles) -> None:
        super().__init__(args, handles, batch=True)
        self._engine = Engine(self.settings, **self.parts)
        self._importer = Importer(self.settings, self._engine)

    async def add(self, upload: Upload, video_id: str, **options: Any) -> Added:
        async with upload.here() as path:
            return await self._engine.add(path, video_id, **options)

    async def add_found(self, addition: Addition) -> Added:
        return await self._engine.add_found(addition)

    async def add_copy(self, sha256: str, video_id: str, **options: Any) -> Added:
        return await self._engine.add_copy(sha256, video_id, **options)

    async def ingest(self, item: Item) -> Added:
        return await self._importer(item)

    async def reindex(self, gallery: str) -> Reindexed:
        return await self._engine.reindex(gallery)

"""A replica that decodes videos and adds them to galleries. It also holds jobs, and does their steps."""

import os
from contextlib import AsyncExitStack, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

from ray import serve

from cascade.engine import Engine
from cascade.files.video_file import VideoFile
from cascade.gallery.writing.ingest import AddRequest
from cascade.jobs.executor import StepExecutor, Task
from cascade.records import Added, Transcribed
from covrage.local import Local
from serve.calls.remote import DeploymentClient
from serve.calls.uploads import Upload
from serve.deployments.engines import EngineReplica, Handles
from serve.fetching.fetcher import Fetcher

_NICENESS = 10


class IngestionReplica(EngineReplica):
    async def __init__(self, args: dict[str, Any], handles: Handles) -> None:  # type: ignore[misc]
        super().__init__(args, handles, batch=True)
        self._engine = engine = Engine(self.settings, **self.dependencies)
        service = self.settings.service
        own = serve.get_deployment_handle(self.name, serve.get_replica_context().app_name, _check_exists=False)
        self._all = DeploymentClient(own, service, service.replacement_seconds)
        executor = StepExecutor(partial(self._all.call, "ingest"), self._width)
        allowed = Fetcher(self.settings)
        self._local = Local(engine, self.settings, allowed=allowed, executor=executor, check_ready=self._ready)
        # Where replicas share cores, searches go first. The decoding processes inherit this.
        os.nice(_NICENESS)
        self._closing = AsyncExitStack()
        await self._closing.enter_async_context(self._local.runner.running())

    async def add(self, request: AddRequest, upload: Upload | None) -> Added:
        async with upload.here() if upload else nullcontext() as path:
            if path and request.file and path != request.file.path:
                request = replace(request, file=VideoFile.at(path))
            return await self._engine.ingest(request)

    async def ingest(self, task: Task) -> Any:
        return await self._local.perform(task)

    async def transcribe(self, gallery: str, video_id: str) -> Transcribed:
        return await self._engine.transcribe(video_id, gallery=gallery)

    async def take(self, job: str) -> None:
        self._local.runner.take(job)

    async def __del__(self) -> None:
        if hasattr(self, "_closing"):
            await self._closing.aclose()
        await super().__del__()

    def _width(self) -> int:
        """Returns how many steps to send. Each replica gets one more than it can run, which makes Ray add replicas."""
        # This is read each time, as it can be changed without restarting the replica.
        per_replica = serve.get_replica_context()._deployment_config.max_ongoing_requests
        slots = len(self._all.pool.replicas) * (per_replica + 1)
        embedders = max(len(self.remotes["embedder"].pool.replicas), 1)
        embedder_slots = embedders * self.settings.service.embedder.concurrency
        return max(min(slots, embedder_slots), self.settings.api.import_concurrency)

    async def _ready(self) -> None:
        for remote in (self._all, *self.remotes.values()):
            remote.require_replica()
        await self._engine.check()

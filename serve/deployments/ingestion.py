"""A replica that decodes videos and adds them to galleries. It also holds jobs, and does their steps."""

import os
from contextlib import AsyncExitStack
from functools import partial
from typing import Any

from ray import serve

from cascade.engine import Engine
from cascade.gallery.writing.ingest import AddRequest
from cascade.jobs.executor import StepExecutor, Task, here
from cascade.jobs.job_store import JobStore
from cascade.jobs.runner import Runner
from cascade.jobs.services import JobServices
from cascade.records import Added
from covrage.problems import type_of
from serve.calls.remote import DeploymentClient
from serve.calls.uploads import Upload
from serve.deployments.engines import EngineReplica, Handles
from serve.fetching.fetcher import Fetcher

_NICENESS = 10


class IngestionReplica(EngineReplica):
    async def __init__(self, args: dict[str, Any], handles: Handles) -> None:  # type: ignore[misc]
        super().__init__(args, handles, batch=True)
        self._engine = engine = Engine(self.settings, **self.parts)
        service = self.settings.service
        own = serve.get_deployment_handle(self.name, serve.get_replica_context().app_name, _check_exists=False)
        self._all = DeploymentClient(own, service, service.replacement_seconds)
        fetcher, executor = Fetcher(self.settings), StepExecutor(partial(self._all.call, "ingest"), self._width)
        self._perform = here(engine.parts_for, fetcher)
        job_store = JobStore(self.parts["store"])
        self._runner = Runner(
            JobServices(self.settings, job_store, fetcher, engine.parts_for, executor, self._ready, type_of)
        )
        # Where replicas share cores, searches go first. The decoding processes inherit this.
        os.nice(_NICENESS)
        self._closing = AsyncExitStack()
        await self._closing.enter_async_context(self._runner.running())

    async def add(self, upload: Upload, video_id: str, **options: Any) -> Added:
        async with upload.here() as path:
            return await self._engine.add(path, video_id, **options)

    async def add_found(self, addition: AddRequest) -> Added:
        return await self._engine.add_found(addition)

    async def add_copy(self, sha256: str, video_id: str, **options: Any) -> Added:
        return await self._engine.add_copy(sha256, video_id, **options)

    async def ingest(self, task: Task) -> Any:
        return await self._perform(task)

    async def take(self, job: str) -> None:
        self._runner.take(job)

    async def __del__(self) -> None:
        if hasattr(self, "_closing"):
            await self._closing.aclose()
        await super().__del__()

    def _width(self) -> int:
        """A step for each place on an ingestion replica, and one waiting, which is what makes Ray add replicas."""
        # Asked each time, as it can be changed in place.
        each = serve.get_replica_context()._deployment_config.max_ongoing_requests
        places = len(self._all.pool.replicas) * (each + 1)
        embedders = max(len(self.remotes["embedder"].pool.replicas), 1)
        return max(
            min(places, embedders * self.settings.service.embedder.concurrency), self.settings.api.import_concurrency
        )

    async def _ready(self) -> None:
        for remote in (self._all, *self.remotes.values()):
            remote.require_replica()
        await self._engine.check()

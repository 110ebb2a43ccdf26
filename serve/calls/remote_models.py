"""Where an engine on Ray gets its models."""

import math
from collections.abc import Mapping

from ray.serve.handle import DeploymentHandle

from cascade.errors import UnavailableError
from cascade.policy import Policy
from cascade.roles import Models
from cascade.settings import Settings, profile_of
from serve.calls.remote import DeploymentClient
from serve.calls.remote_roles import RemoteEmbedder, RemoteGenerator, RemoteReranker, RemoteTranscriber

# The first call to a transcriber may wait for a pod to start, and for the model's download.
_TRANSCRIBER_START_SECONDS = 1800


class RemoteModels:
    """A `ModelSource`. A query never waits for a generator replica. Batch work waits for room and for replicas."""

    def __init__(self, settings: Settings, handles: Mapping[str, DeploymentHandle], *, batch: bool = False) -> None:
        retry_seconds = settings.retries.call_seconds if batch else 0
        patience = max(settings.service.replacement_seconds, retry_seconds)
        # A replica keeps the time limit itself, unless its whole process has frozen.
        limit = math.inf if batch else settings.retries.call_seconds + patience

        def remote(role: str, patience: float) -> DeploymentClient:
            # A call to a model server may be several requests, which wait their turn and each have the whole limit.
            on_server = role in settings.remote.models
            return DeploymentClient(handles[role], settings.service, patience, math.inf if on_server else limit)

        self.remote_embedder = RemoteEmbedder(remote("embedder", patience), retry_seconds)
        self._judge = self.remote_embedder if profile_of(settings).embedder.judges_matches else None
        self.reranker = self.generator = None
        if "reranker" in handles:
            self.reranker = RemoteReranker(remote("reranker", patience), retry_seconds)
        if "generator" in handles:
            self.generator = RemoteGenerator(remote("generator", patience if batch else 0), retry_seconds)
        self._transcriber = None
        if "transcriber" in handles:
            # It is usual for this deployment to have no replica, so a call waits for one however long that has been so.
            longest = settings.retries.call_seconds + _TRANSCRIBER_START_SECONDS
            client = DeploymentClient(handles["transcriber"], settings.service, math.inf, longest)
            self._transcriber = RemoteTranscriber(client, retry_seconds)

    def identity(self, role: str) -> str:
        called = {"embedder": self.remote_embedder, "reranker": self.reranker, "generator": self.generator}[role]
        return called.model if called else ""

    async def embedder(self) -> RemoteEmbedder:
        return self.remote_embedder

    async def transcriber(self) -> RemoteTranscriber:
        if self._transcriber is None:
            raise UnavailableError("only an ingestion replica can reach the transcriber")
        return self._transcriber

    async def for_policy(self, policy: Policy, has_source: bool) -> Models:
        return Models(self.remote_embedder, self.reranker, self.generator, self.generator, self._judge)

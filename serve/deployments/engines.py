"""A replica whose work is done by an `Engine` that is put together from handles."""

from collections.abc import Awaitable, Callable, Mapping
from functools import partial
from typing import Any

from ray.serve.handle import DeploymentHandle

from cascade.storage.opening import open_store
from cascade.video import Decoder
from serve.calls.remote import DeploymentClient
from serve.calls.remote_models import RemoteModels
from serve.deployments.replica import Replica

Handles = Mapping[str, DeploymentHandle]


class RemoteGalleryService:
    """Forwards every method of `GalleryService` to the gallery deployment."""

    def __init__(self, remote: DeploymentClient) -> None:
        self._remote = remote

    def __getattr__(self, method: str) -> Callable[..., Awaitable[Any]]:
        return partial(self._remote.call, method)


class EngineReplica(Replica):
    def __init__(self, args: dict[str, Any], handles: Handles, *, batch: bool = False) -> None:
        super().__init__(args)
        service = self.settings.service
        self.remotes = {
            name: DeploymentClient(handle, service, service.replacement_seconds)
            for name, handle in handles.items()
            if name != "transcriber"  # Checking that it has a replica would start one.
        }
        self.models = RemoteModels(self.settings, handles, batch=batch)
        self.dependencies: dict[str, Any] = {
            "gallery_service": RemoteGalleryService(self.remotes["gallery"]),
            "store": open_store(self.settings),
            "decoder": Decoder(self.settings.decoding),
            "models": self.models,
        }

    async def __del__(self) -> None:
        if hasattr(self, "dependencies"):
            await self.dependencies["decoder"].close()
        await super().__del__()

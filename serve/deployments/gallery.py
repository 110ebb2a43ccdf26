"""A replica that talks to Milvus."""

import logging
from collections.abc import Awaitable
from typing import Any

from cascade.errors import StorageError
from cascade.storage.opening import open_store
from serve.deployments.replica import Replica

log = logging.getLogger(__name__)


class GalleryReplica(Replica):
    activity = "storage"

    async def __init__(self, args: dict[str, Any]) -> None:  # type: ignore[misc]
        # No other replica should pay for importing pymilvus.
        from cascade.gallery.service.gallery_service import GalleryService

        super().__init__(args)
        self._gallery_service = GalleryService(self.settings, open_store(self.settings))
        try:
            await self._gallery_service.start()
        except StorageError as error:
            if self.settings.milvus.uri is None:
                raise
            # Servers may come up after us. Each call tries again, and readiness fails meanwhile.
            log.warning("the gallery cannot be reached yet", extra={"error": str(error)})

    def dispatch(self, method: str, /, *args: Any, **kwargs: Any) -> Awaitable[Any]:
        answer: Awaitable[Any] = getattr(self if method == "wake" else self._gallery_service, method)(*args, **kwargs)
        return answer

    async def __del__(self) -> None:
        if hasattr(self, "_gallery_service"):
            await self._gallery_service.close()
        await super().__del__()

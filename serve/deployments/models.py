"""A replica of the embedder, the reranker or the generator."""

import asyncio
import logging
import os
import pkgutil
import time
from contextlib import suppress
from typing import Any, NoReturn

import psutil
from ray import serve

from cascade.errors import CovrageError, ModelError, OverloadedError
from cascade.gallery.loader import frame_loader
from cascade.models import Loaded, family
from cascade.settings import Settings
from serve.deployments.replica import Replica
from serve.metrics import metrics

log = logging.getLogger(__name__)

# A dead engine says so at once. Only a hung one takes longer, and the periodic check finds that.
_QUICK_CHECK_SECONDS = 1


def health_seconds(settings: Settings) -> float:
    """How long a model's own health check may take."""
    return settings.qwen.health_seconds * 1.25


class ModelReplica(Replica):
    async def __init__(self, args: dict[str, Any]) -> None:  # type: ignore[misc]
        super().__init__(args)
        service = self.settings.service
        models = pkgutil.resolve_name(service.family) if service.family else family(self.settings)
        self._loader = frame_loader(self.settings)
        self._model: Loaded = await getattr(models, f"load_{self.name}")(self.settings, self._loader)
        self._ingesting = asyncio.Semaphore(service.ingestion_calls)
        self._held_for_ingestion = self._unanswered = 0
        self._silent_since = 0.0

    async def dispatch(self, method: str, /, *args: Any) -> Any:
        try:
            return await (getattr(self, method)(*args) if hasattr(self, method) else self._ask(method, *args))
        except ModelError:
            await self._retire_if_dead()
            raise
        except CovrageError:
            raise
        except Exception as error:
            log.exception("the model failed unexpectedly")
            await self._retire_if_dead()
            raise ModelError(f"the {self.name} failed: {type(error).__name__}: {error}") from None

    async def behind_queries(self, method: str, *args: Any) -> Any:
        """Ingestion gets a few places in the model and half of those in the replica, so a query always finds room."""
        places = serve.get_replica_context()._deployment_config.max_ongoing_requests
        if self._held_for_ingestion >= max(places // 2, 1):
            raise OverloadedError(f"the {self.name} has no room for more ingestion")
        self._held_for_ingestion += 1
        try:
            async with self._ingesting:
                return await self._ask(method, *args)
        finally:
            self._held_for_ingestion -= 1

    async def check_health(self) -> None:
        metrics().cache(self.name, "frames", self._loader.hits, self._loader.misses)
        limit = self.settings.retries.call_seconds
        if self._unanswered and time.monotonic() - self._silent_since > limit:
            _retire(ModelError(f"it has had work and given no answer for {limit:g} s"))
        try:
            await asyncio.wait_for(self._model.check_health(), health_seconds(self.settings))
        except Exception as error:
            _retire(error)

    async def __del__(self) -> None:
        if hasattr(self, "_model"):
            await self._model.close()

    async def _ask(self, method: str, *args: Any) -> Any:
        """Keeps the clock by which a hang is found, even in a model that calls itself healthy."""
        if not self._unanswered:
            self._silent_since = time.monotonic()
        self._unanswered += 1
        try:
            answer = await getattr(self._model, method)(*args)
        finally:
            self._unanswered -= 1
        self._silent_since = time.monotonic()
        return answer

    async def _retire_if_dead(self) -> None:
        try:
            await asyncio.wait_for(self._model.check_health(), _QUICK_CHECK_SECONDS)
        except TimeoutError:
            return
        except Exception as error:
            _retire(error)


def _retire(error: Exception) -> NoReturn:
    """Ends the replica now. Ray would send it calls through three failed checks, then wait for the hung ones."""
    log.error("the model failed its health check, so this replica ends", extra={"error": str(error) or "no answer"})
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            child.kill()
    os._exit(1)

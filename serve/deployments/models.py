"""A replica of a model."""

import asyncio
import hashlib
import json
import logging
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, cast

from ray import serve
from tenacity import retry, retry_if_exception_type, stop_after_delay, wait_exponential

from cascade.common import timing
from cascade.errors import CovrageError, ModelError, OverloadedError, TransientModelError
from cascade.footage import Footage, FrameLoader
from cascade.format.frame_loader import frame_loader
from cascade.models import Loaded, identity_of, loader_of
from cascade.models.local import LocalModels
from cascade.models.transcriber import Heard
from cascade.settings import Settings
from cascade.settings.profiles import Role
from cascade.video.speech.utterances import Sound
from serve.calls.workload import Reply, Workload
from serve.deployments.health import Health, retire
from serve.deployments.replica import Replica
from serve.ray_metrics import metrics

log = logging.getLogger(__name__)

# After this long the start fails, because only then does Ray report the cause. The chart has Ray retry for ever.
_PATIENCE_SECONDS = 15


@retry(
    retry=retry_if_exception_type(TransientModelError),
    wait=wait_exponential(),
    stop=stop_after_delay(_PATIENCE_SECONDS),
    reraise=True,
)
async def _load_patiently(
    load: Callable[[Settings, FrameLoader], Awaitable[Loaded]], settings: Settings, loader: FrameLoader
) -> Loaded:
    try:
        return await load(settings, loader)
    except TransientModelError as error:
        log.warning("the model cannot be loaded yet", extra={"error": str(error)})
        raise


class ModelReplica(Replica):
    async def __init__(self, args: dict[str, Any]) -> None:  # type: ignore[misc]
        super().__init__(args)
        service = self.settings.service
        loader = frame_loader(self.settings)
        self._model = await self._load(loader)
        identity = json.dumps(identity_of(self.settings), sort_keys=True, default=str)
        self._identity = hashlib.sha256(identity.encode()).hexdigest()[:16]
        self._workload = Workload()
        self._health = Health(self._model, self.settings, on_server=bool(getattr(self.settings.remote, self.name).url))
        self._caches = {"frames": loader.cache, **getattr(self._model, "caches", {})}
        self._ingesting = asyncio.Semaphore(service.ingestion_calls)
        self._held_for_ingestion = 0

    async def dispatch(self, method: str, /, *args: Any) -> Reply:
        with self._workload.holding(sum(map(len, args[-1])) if method == "score" else 1):
            answer = await (getattr(self, method)(*args) if hasattr(self, method) else self._ask(method, *args))
            return Reply(answer, self._workload.items, self._identity)

    async def score(self, text: str, source: Footage | None, pages: Sequence[Sequence[Footage]]) -> list[Any]:
        """Returns each page's scores or its error, so that a page which turns out not to be needed fails no other."""
        answers = await asyncio.gather(*(self._ask("score", text, source, p) for p in pages), return_exceptions=True)
        errors = [answer for answer in answers if isinstance(answer, BaseException)]
        if len(errors) == len(pages):
            raise errors[0]
        return answers

    async def behind_queries(self, method: str, *args: Any) -> Any:
        """Runs an ingestion call. These get a few of the model's slots and half the replica's, so queries find room."""
        places = serve.get_replica_context()._deployment_config.max_ongoing_requests
        if self._held_for_ingestion >= max(places // 2, 1):
            raise OverloadedError(f"the {self.name} has no room for more ingestion")
        self._held_for_ingestion += 1
        try:
            async with timing.holding(self._ingesting, "ingestion queue"):
                return await self._ask(method, *args)
        finally:
            self._held_for_ingestion -= 1

    async def record_autoscaling_stats(self) -> dict[str, int]:
        return {"items": self._workload.items}

    async def check_health(self) -> None:
        metrics().caches(self.name, self._caches)
        metrics().worked(self.name, *self._workload.take_totals())
        if fault := await self._health.fault():
            retire(fault)

    async def __del__(self) -> None:
        if hasattr(self, "_model"):
            await self._model.close()
        await super().__del__()

    async def _load(self, loader: FrameLoader) -> Loaded:
        return await _load_patiently(loader_of(cast(Role, self.name), self.settings), self.settings, loader)

    async def _ask(self, method: str, *args: Any) -> Any:
        try:
            with self._health.asking(), timing.span(self.name, "model"):
                return await getattr(self._model, method)(*args)
        except Exception as error:
            # The caller then sees its replica die, and tries another.
            if fault := await self._health.fault(quick=True):
                retire(fault)
            if isinstance(error, CovrageError):
                raise
            log.exception("the model failed unexpectedly")
            raise ModelError(f"the {self.name} failed: {type(error).__name__}: {error}") from None


class TranscriberReplica(ModelReplica):
    """Loads its model at the first call. A failed download then fails that call, and leaves the application healthy."""

    async def transcribe(self, sound: Sound) -> Heard:
        # The download's time must not count as the silence of a hung model.
        await self._on_demand.transcriber()
        return cast(Heard, await self._ask("transcribe", sound))

    async def _load(self, loader: FrameLoader) -> Loaded:
        self._on_demand = _OnDemand(self.settings, loader)
        return self._on_demand


class _OnDemand(LocalModels):
    async def transcribe(self, sound: Sound) -> Heard:
        return await (await self.transcriber()).transcribe(sound)

    async def check_health(self) -> None:
        """Never fails. A transcriber that hangs is found by its silence."""

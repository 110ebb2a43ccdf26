"""What every replica does: read its settings, log, count, and answer calls."""

import asyncio
import logging
import pickle
import time
from collections.abc import AsyncIterator, Awaitable
from typing import Any

from ray import serve

from cascade.errors import CovrageError, UnavailableError
from cascade.settings import Settings
from cascade.storage.store import RefusedWriteError
from serve import logs
from serve.calls import MESSAGE_BYTES
from serve.local.loopback import restore_home
from serve.metrics import Outcome, metrics

log = logging.getLogger(__name__)


class Replica:
    def __init__(self, args: dict[str, Any]) -> None:
        restore_home()
        self.settings = Settings.load(**args)
        self.name: str = serve.get_replica_context().deployment
        logs.configure(self.settings.service.log_level)

    async def answer(self, request: bytes) -> AsyncIterator[bytes]:
        """The other end of `DeploymentClient.call`: the answer in pieces."""
        method, args, kwargs = pickle.loads(request)
        answer = pickle.dumps(await self.call(method, *args, **kwargs), pickle.HIGHEST_PROTOCOL)
        for start in range(0, len(answer), MESSAGE_BYTES):
            yield answer[start : start + MESSAGE_BYTES]

    async def call(self, method: str, /, *args: Any, **kwargs: Any) -> Any:
        """Our errors are returned, because Ray wraps a raised one and logs it as a crash."""
        started = time.perf_counter()
        outcome: Outcome = "failed"
        try:
            answer = await self.dispatch(method, *args, **kwargs)
            outcome = "ok"
            return answer
        except CovrageError as error:
            outcome = outcome_of(error)
            if isinstance(error, RefusedWriteError):
                metrics().refused_writes.inc()
            if outcome == "failed":
                log.warning("a call failed", extra={"method": method, "error": str(error)})
            return error
        except asyncio.CancelledError:
            outcome = "cancelled"
            raise
        finally:
            seconds = time.perf_counter() - started
            metrics().called(self.name, method, outcome, seconds)
            log.debug("call", extra={"method": method, "outcome": outcome, "seconds": round(seconds, 4)})

    def dispatch(self, method: str, /, *args: Any, **kwargs: Any) -> Awaitable[Any]:
        answer: Awaitable[Any] = getattr(self, method)(*args, **kwargs)
        return answer

    async def wake(self) -> None:
        """Does nothing; waiting for it is what starts a deployment that is at zero."""


def outcome_of(error: BaseException) -> Outcome:
    if isinstance(error, asyncio.CancelledError):
        return "cancelled"
    return "invalid" if isinstance(error, CovrageError) and not isinstance(error, UnavailableError) else "failed"

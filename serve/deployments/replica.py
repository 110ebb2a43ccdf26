"""What every replica does: read its settings, log, count, and answer calls."""

import pickle
from collections.abc import AsyncIterator, Awaitable
from typing import Any

from ray import serve
from ray.serve.context import _get_serve_request_context

from cascade.errors import CovrageError
from cascade.settings import Settings
from serve import logs
from serve.calls import MESSAGE_BYTES
from serve.local.loopback import restore_home
from serve.ray_metrics import metrics


class Replica:
    def __init__(self, args: dict[str, Any]) -> None:
        restore_home()
        self.settings = Settings.load(**args)
        self.name: str = serve.get_replica_context().deployment
        level, replica = self.settings.service.log_level, serve.get_replica_context().replica_tag
        logs.configure(level, self.name, replica, lambda: _get_serve_request_context().request_id)

    async def answer(self, request: bytes) -> AsyncIterator[bytes]:
        """Answers a `DeploymentClient.call`, and yields the pickled answer in pieces."""
        method, args, kwargs = pickle.loads(request)
        answer = pickle.dumps(await self.call(method, *args, **kwargs), pickle.HIGHEST_PROTOCOL)
        for start in range(0, len(answer), MESSAGE_BYTES):
            yield answer[start : start + MESSAGE_BYTES]

    async def call(self, method: str, /, *args: Any, **kwargs: Any) -> Any:
        """Our errors are returned, because Ray wraps a raised one and logs it as a crash."""
        try:
            with metrics().call(self.name, method):
                return await self.dispatch(method, *args, **kwargs)
        except CovrageError as error:
            return error

    def dispatch(self, method: str, /, *args: Any, **kwargs: Any) -> Awaitable[Any]:
        answer: Awaitable[Any] = getattr(self, method)(*args, **kwargs)
        return answer

    async def wake(self) -> None:
        """Does nothing; waiting for it is what starts a deployment that is at zero."""

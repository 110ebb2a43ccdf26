"""What every replica does: read its settings, log, count, trace, and answer calls."""

import pickle
from collections.abc import AsyncIterator, Awaitable
from typing import Any

from ray import serve
from ray.serve.context import _get_serve_request_context

from cascade.common import timing
from cascade.errors import CovrageError
from cascade.settings import Settings
from serve import logs
from serve.calls import MESSAGE_BYTES
from serve.calls.callers import Caller
from serve.local.loopback import restore_home
from serve.ray_metrics import metrics
from serve.tracing import Tracing, from_environment


class Replica:
    activity: timing.Activity = "other"
    """What a call's time counts as, where no span inside it says otherwise."""
    tracing: Tracing | None = None

    def __init__(self, args: dict[str, Any]) -> None:
        restore_home()
        self.settings = Settings.load(**args)
        self.name: str = serve.get_replica_context().deployment
        level, replica = self.settings.service.log_level, serve.get_replica_context().replica_tag
        logs.configure(level, self.name, replica, lambda: _get_serve_request_context().request_id)
        self.tracing = from_environment(self.name, replica)

    async def answer(self, request: bytes) -> AsyncIterator[bytes]:
        """Answers a `DeploymentClient.call`, and yields the pickled answer and its timing in pieces."""
        caller, method, args, kwargs = pickle.loads(request)
        with self.span_for(caller, method) as span:
            result = await self.call(method, *args, **kwargs)
        # The times count back from the end, as the caller has another clock.
        intervals = [(start - span.ended, end - span.ended, activity) for start, end, activity in span.intervals()]
        answer = pickle.dumps((result, intervals), pickle.HIGHEST_PROTOCOL)
        for start in range(0, len(answer), MESSAGE_BYTES):
            yield answer[start : start + MESSAGE_BYTES]

    def span_for(self, caller: Caller, method: str) -> timing.Span:
        """Starts the span of a call, which is exported only as a part of its caller's trace."""
        name = f"{self.name}.{method}"
        exported = self.tracing.continued(name, caller.headers) if self.tracing and caller.headers else None
        return timing.Span(self.activity, exported, timed=caller.timed)

    async def call(self, method: str, /, *args: Any, **kwargs: Any) -> Any:
        """Our errors are returned, because Ray wraps a raised one and logs it as a crash."""
        try:
            with metrics().call(self.name, method):
                return await self.dispatch(method, *args, **kwargs)
        except CovrageError as error:
            if span := timing.current():
                span.end(error)
            return error

    def dispatch(self, method: str, /, *args: Any, **kwargs: Any) -> Awaitable[Any]:
        answer: Awaitable[Any] = getattr(self, method)(*args, **kwargs)
        return answer

    async def wake(self) -> None:
        """Does nothing; waiting for it is what starts a deployment that is at zero."""

    async def __del__(self) -> None:
        if self.tracing:
            await self.tracing.close()

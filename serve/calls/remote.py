"""Calls to another deployment, with our errors, cancellation, and a retry when the replica dies."""

import asyncio
import contextvars
import logging
import math
import os
import pickle
import time
import uuid
from collections.abc import Awaitable, Callable
from functools import cache, partial
from typing import Any, TypeVar

from grpc import RpcError
from ray.exceptions import ActorDiedError, ActorUnavailableError, RayError, RayTaskError
from ray.serve.context import _set_request_context
from ray.serve.exceptions import BackPressureError, DeploymentUnavailableError, RayServeException
from ray.serve.handle import DeploymentHandle

from cascade.common import timing
from cascade.common.tasks import failed, start
from cascade.errors import CovrageError, OverloadedError, UnavailableError
from cascade.settings.service import Service
from serve.calls import MESSAGE_BYTES
from serve.calls.callers import Caller
from serve.calls.pools import pool
from serve.ray_metrics import metrics

T = TypeVar("T")
log = logging.getLogger(__name__)

_WATCH_SECONDS = 0.5


class _ReplicaDied(UnavailableError):
    pass


class DeploymentClient:
    def __init__(self, handle: DeploymentHandle, service: Service, patience: float, limit: float = math.inf) -> None:
        """Calls give up once the deployment has had no replica for `patience` seconds, or no answer for `limit`."""
        _avoid_web_proxy()
        self.name: str = handle.deployment_name
        self.pool = pool(handle.app_name, self.name)
        self.pool.drain_seconds = service.drain_seconds
        self._handle = handle.options(method_name="answer")
        self._patience, self._limit = patience, limit
        self._waking: asyncio.Task[None] | None = None
        metrics().expect_target(self.name)

    async def call(self, method: str, *args: Any, **kwargs: Any) -> Any:
        return await self.call_on("", method, *args, **kwargs)

    async def call_on(self, replica: str, method: str, *args: Any, **kwargs: Any) -> Any:
        """Calls the method on the given replica if that has room, and otherwise on another."""
        with timing.span(f"{self.name}.{method}", is_call=True) as span:
            request = pickle.dumps((Caller.of(span), method, args, kwargs), pickle.HIGHEST_PROTOCOL)
            # Ray's gRPC transport costs less than an actor call. Only its streams say at once that a call was taken.
            handle = self._handle.options(session_id=replica, stream=True, _by_reference=len(request) > MESSAGE_BYTES)
            return await self._twice(partial(self._exchange, handle, partial(_answer, span), (request,)))

    async def stream(self, on_item: Callable[[Any], None], method: str, *args: Any) -> Any:
        """Gives `on_item` each item but the last, which is the result. The method takes a `Caller` first."""
        handle = self._handle.options(method_name=method, stream=True)
        with timing.span(f"{self.name}.{method}", is_call=True) as span:
            return await self._twice(
                partial(self._exchange, handle, partial(_items, on_item), (Caller.of(span), *args))
            )

    def require_replica(self, patience: float = 0) -> None:
        if self.pool.empty_for(patience):
            self._wake()
            raise UnavailableError(f"the {self.name} has no running replica yet; it is warming up")

    async def _twice(self, attempt: Callable[[], Awaitable[T]]) -> T:
        """Retries once if the replica dies, and no more: a call that itself kills replicas must not take them all."""
        try:
            return await attempt()
        except _ReplicaDied:
            log.warning("a replica died, so its call is sent again", extra={"target": self.name})
            metrics().retries(1, target=self.name)
        try:
            return await attempt()
        except _ReplicaDied as error:
            raise UnavailableError(str(error)) from None

    async def _exchange(self, handle: DeploymentHandle, read: Callable[[Any], Awaitable[Any]], args: Any) -> Any:
        self.require_replica(self._patience)
        response = contextvars.copy_context().run(_send, handle, args)
        if span := timing.current():
            queue = span.child(f"{self.name} queue", "waiting")
            response._replica_result_future.add_done_callback(lambda _: queue.end())
        reading, deadline = asyncio.ensure_future(read(response)), time.monotonic() + self._limit
        try:
            # Ray would keep the call queued for as long as there is no replica.
            while not (await asyncio.wait([reading], timeout=_WATCH_SECONDS))[0]:
                if not _assigned(response):
                    self.require_replica(self._patience)
                if time.monotonic() > deadline:
                    raise UnavailableError(f"the {self.name} gave no answer within {self._limit:g} s")
        except BaseException:
            _abandon(response, reading)
            raise
        return self._outcome(reading)

    def _outcome(self, reading: asyncio.Future[Any]) -> Any:
        try:
            outcome = reading.result()
        except RayTaskError as error:
            raise error.cause from None
        except BackPressureError:
            metrics().refused(1, target=self.name)
            raise OverloadedError(f"the {self.name}'s queue is full") from None
        except (ActorDiedError, ActorUnavailableError, asyncio.CancelledError):
            raise _ReplicaDied(f"a replica of the {self.name} died during the call") from None
        except DeploymentUnavailableError:
            raise UnavailableError(f"the {self.name} failed to start; its log says why") from None
        except (RayError, RayServeException, RpcError) as error:
            raise UnavailableError(f"Ray could not reach the {self.name}: {type(error).__name__}") from error
        if isinstance(outcome, CovrageError):
            raise outcome
        return outcome

    def _wake(self) -> None:
        """Sends a call in the background, since Ray scales a deployment up from zero only while a call waits."""

        async def wait() -> None:
            await self._handle.options(method_name="call").remote("wake")

        if self._waking is None or self._waking.done():
            self._waking = start(wait(), context=contextvars.Context())


@cache
def _avoid_web_proxy() -> None:
    """Exempts IP addresses from `http_proxy`, through which gRPC would otherwise send calls between replicas."""
    exempt = os.environ.get("no_grpc_proxy", os.environ.get("no_proxy"))  # noqa: SIM112
    os.environ["no_grpc_proxy"] = ",".join(filter(None, [exempt, "0.0.0.0/0", "::/0"]))  # noqa: SIM112


def _send(handle: DeploymentHandle, args: Any) -> Any:
    # Ray matches a routed call by this id, which all the calls of one request would otherwise share.
    _set_request_context(_internal_request_id=uuid.uuid4().hex)
    return handle.remote(*args)


def _assigned(response: Any) -> bool:
    return bool(response._replica_result_future.done())


def _abandon(response: Any, reading: asyncio.Future[Any]) -> None:
    """Cancels the call in the replica too, which would go on working if only the wait were cancelled."""
    reading.cancel()
    reading.add_done_callback(failed)
    try:
        response.cancel()
    except (RayError, RayServeException):
        return  # The call had failed already, and Ray raises that failure here.


async def _answer(span: timing.Span | None, response: Any) -> Any:
    try:
        answer, intervals = pickle.loads(b"".join([piece async for piece in response]))
    except (EOFError, pickle.UnpicklingError):
        # The stream ended early.
        raise ActorDiedError from None
    if span:
        # Until now the call counted as the work that it asked for. What the replica did not account for is transport.
        span.activity = "other"
        span.add(intervals, shift=time.perf_counter())
    return answer


async def _items(on_item: Callable[[Any], None], response: Any) -> Any:
    async for last, item in response:
        if last:
            return item
        on_item(item)
    raise ActorDiedError

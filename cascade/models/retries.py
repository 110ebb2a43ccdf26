"""Retries for model calls."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import Self, TypeVar

from tenacity import AsyncRetrying, RetryCallState, retry_if_exception_type, stop_after_attempt, wait_exponential_jitter

from cascade.common import timing
from cascade.errors import ModelError, TransientModelError
from cascade.settings.retries import Retries

T = TypeVar("T")


class Postponed(TransientModelError):
    """A failure that says how long to wait."""

    seconds = 0.0

    @classmethod
    def by(cls, seconds: float, message: str) -> Self:
        error = cls(message)
        error.seconds = seconds
        return error


class ServerQueue:
    """The calls that are open at one server. Their time limits leave out the time that it spends on other calls."""

    def __init__(self) -> None:
        self._waiting: dict[asyncio.Timeout, tuple[float, int]] = {}
        """Each call's limit, with its seconds and the number of other calls that were answered meanwhile."""
        self._most_open = 0

    @asynccontextmanager
    async def timeout(self, seconds: float) -> AsyncIterator[None]:
        async with asyncio.timeout(seconds) as limit:
            self._waiting[limit] = seconds, 0
            self._most_open = max(self._most_open, len(self._waiting))
            try:
                yield
            finally:
                del self._waiting[limit]
        self._restart_limits()

    def _restart_limits(self) -> None:
        now = asyncio.get_running_loop().time()
        for limit, (seconds, answers) in self._waiting.items():
            # A call that is still open after twice as many answers as there are calls was lost, not queued.
            if not limit.expired() and answers < 2 * self._most_open:
                limit.reschedule(now + seconds)
                self._waiting[limit] = seconds, answers + 1


async def with_retries(
    call: Callable[[], Awaitable[T]], retries: Retries, seconds: float | None = None, queue: ServerQueue | None = None
) -> T:
    """Runs `call`, and again after a `TransientModelError` or after `seconds` without an answer."""
    limit, setting = (seconds, "retries.probe_seconds") if seconds else (retries.call_seconds, "retries.call_seconds")

    async def attempt() -> T:
        try:
            async with queue.timeout(limit) if queue else asyncio.timeout(limit):
                return await call()
        except Postponed as error:
            if error.seconds > limit:
                raise ModelError(f"{error}; it asks for a wait of {error.seconds:.0f} s") from None
            raise
        except TimeoutError:
            raise TransientModelError(f"the model gave no answer within {limit:g} s ({setting})") from None

    def wait(state: RetryCallState) -> float:
        error = state.outcome.exception() if state.outcome else None
        return max(backoff(state), error.seconds if isinstance(error, Postponed) else 0)

    backoff = wait_exponential_jitter(
        multiplier=retries.first_wait, max=retries.longest_wait, jitter=retries.first_wait
    )
    retrying = AsyncRetrying(
        retry=retry_if_exception_type(TransientModelError),
        stop=stop_after_attempt(retries.count + 1),
        wait=wait,
        sleep=_sleep,
        reraise=True,
    )
    return await retrying(attempt)


async def _sleep(seconds: float) -> None:
    with timing.span("retry delay", "waiting"):
        await asyncio.sleep(seconds)

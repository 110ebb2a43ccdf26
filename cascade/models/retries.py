"""Retries for model calls."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Self, TypeVar

from tenacity import AsyncRetrying, RetryCallState, retry_if_exception_type, stop_after_attempt, wait_exponential_jitter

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


async def with_retries(call: Callable[[], Awaitable[T]], retries: Retries, seconds: float | None = None) -> T:
    """Runs `call`, and again after a `TransientModelError` or after `seconds` without an answer."""
    limit = seconds or retries.call_seconds

    async def attempt() -> T:
        try:
            async with asyncio.timeout(limit):
                return await call()
        except Postponed as error:
            if error.seconds > limit:
                raise ModelError(f"{error}; it asks for a wait of {error.seconds:.0f} s") from None
            raise
        except TimeoutError:
            raise TransientModelError(f"the model gave no answer within {limit:g} s") from None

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
        reraise=True,
    )
    return await retrying(attempt)

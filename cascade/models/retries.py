"""Retries for model calls."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import TypeVar

from tenacity import AsyncRetrying, retry_if_exception_type, stop_after_attempt, wait_exponential_jitter

from cascade.errors import TransientModelError
from cascade.settings.retries import Retries

T = TypeVar("T")


async def with_retries(call: Callable[[], Awaitable[T]], retries: Retries, seconds: float | None = None) -> T:
    """Runs `call`, and again after a `TransientModelError` or after `seconds` without an answer."""
    limit = seconds or retries.call_seconds

    async def attempt() -> T:
        try:
            async with asyncio.timeout(limit):
                return await call()
        except TimeoutError:
            raise TransientModelError(f"the model gave no answer within {limit:g} s") from None

    retrying = AsyncRetrying(
        retry=retry_if_exception_type(TransientModelError),
        stop=stop_after_attempt(retries.count + 1),
        wait=wait_exponential_jitter(
            multiplier=retries.first_wait, max=retries.longest_wait, jitter=retries.first_wait
        ),
        reraise=True,
    )
    return await retrying(attempt)

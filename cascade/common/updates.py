"""Turns a call that reports to a callback into updates that can be awaited."""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

from cascade.common.tasks import start

T = TypeVar("T")
R = TypeVar("R")


def start_with_updates(
    call: Callable[[Callable[[T], None]], Coroutine[Any, Any, R]],
) -> tuple[asyncio.Task[R], asyncio.Queue[T | None]]:
    """Starts `call` with a callback. The queue gets each value that the callback is given, and None at the end."""
    updates: asyncio.Queue[T | None] = asyncio.Queue()
    task = start(call(updates.put_nowait))
    task.add_done_callback(lambda _: updates.put_nowait(None))
    return task, updates

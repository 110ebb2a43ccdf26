"""Schedules the recovery of interrupted writes. Writes wait for it; reads go ahead even if it fails."""

import asyncio
import logging
import time
from collections.abc import Callable, Coroutine
from typing import Any

log = logging.getLogger(__name__)

Spawn = Callable[[Coroutine[Any, Any, Any]], asyncio.Task[Any]]

# How often a running service looks for the unfinished writes of one that died.
_EVERY_SECONDS = 10
PATIENCE_SECONDS = 5
"""How long reads wait for the first recovery after a start. It rarely takes a second, unless writes hang."""


class Recovery:
    """Runs the recovery of one generation: at the start, after a failed write, and periodically while in use."""

    def __init__(self, recover: Callable[[], Coroutine[Any, Any, int]], spawn: Spawn) -> None:
        self._recover, self._spawn = recover, spawn
        self._failures = self._mended = 0
        self._first = self.running = self._start()
        self._readers_wait_until = time.monotonic() + PATIENCE_SECONDS

    def write_failed(self) -> None:
        self._failures += 1
        self._due = 0.0

    async def before_reading(self) -> None:
        self._start_if_due()
        if not self._first.done():
            await asyncio.wait([self._first], timeout=max(0, self._readers_wait_until - time.monotonic()))

    async def before_writing(self) -> None:
        """Raises for as long as an earlier write cannot be finished, before the caller spends anything on this one."""
        self._start_if_due()
        while not self._first.done() or self._mended < self._failures:
            if self.running.done():
                self.running = self._start()
            await asyncio.shield(self.running)

    def _start_if_due(self) -> None:
        if self.running.done() and time.monotonic() > self._due:
            self.running = self._start()

    def _start(self) -> asyncio.Task[Any]:
        self._due = time.monotonic() + _EVERY_SECONDS
        return self._spawn(self._run(self._failures))

    async def _run(self, failures: int) -> None:
        try:
            await self._recover()
        except Exception as error:
            self._failures += 1
            log.warning("interrupted writes cannot be finished yet: %s", error)
            raise
        self._mended = failures

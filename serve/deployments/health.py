"""Finds a model that is dead or hung, and ends its replica."""

import asyncio
import logging
import math
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NoReturn

import psutil

from cascade.models import Loaded
from cascade.settings import Settings

log = logging.getLogger(__name__)

# A dead engine says so at once. Only a hung one takes longer, and the periodic check finds that.
_QUICK_SECONDS = 1


def check_seconds(settings: Settings) -> float:
    """How long a model's own health check may take."""
    return settings.qwen.health_seconds * 1.25


class Health:
    def __init__(self, model: Loaded, settings: Settings, *, on_server: bool = False) -> None:
        self._model, self._check_seconds = model, check_seconds(settings)
        # A slow model server answers a page in several requests, each with its own time limit.
        self._silence_seconds = math.inf if on_server else settings.retries.call_seconds
        self._unanswered, self._silent_since = 0, 0.0

    @contextmanager
    def asking(self) -> Iterator[None]:
        """Times the silence during a call, which reveals a hang even in a model that reports itself healthy."""
        if not self._unanswered:
            self._silent_since = time.monotonic()
        self._unanswered += 1
        try:
            yield
        finally:
            self._unanswered -= 1
        self._silent_since = time.monotonic()

    async def fault(self, *, quick: bool = False) -> str | None:
        if self._unanswered and time.monotonic() - self._silent_since > self._silence_seconds:
            return f"it has had work and given no answer for {self._silence_seconds:g} s"
        try:
            await asyncio.wait_for(self._model.check_health(), _QUICK_SECONDS if quick else self._check_seconds)
        except TimeoutError:
            return None if quick else f"its health check took more than {self._check_seconds:g} s"
        except Exception as error:
            return str(error) or type(error).__name__
        return None


def retire(fault: str) -> NoReturn:
    """Ends the replica now. Ray would send it calls through three failed checks, then wait for the hung ones."""
    log.error("the model is unhealthy, so this replica ends", extra={"error": fault})
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            child.kill()
    os._exit(1)

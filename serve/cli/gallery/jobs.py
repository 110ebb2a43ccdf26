"""Runs a job to its end, on the local data or on a server, and shows how far it has come."""

import asyncio
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import TYPE_CHECKING, Any, TypeVar

from cascade.common.tasks import start
from cascade.errors import CovrageError
from cascade.jobs.messages import GalleryJobKind
from cascade.settings import Settings
from serve.cli.backend import open_backend
from serve.cli.common import printable, progress

if TYPE_CHECKING:
    from covrage.interface import Interface

T = TypeVar("T")

_TITLES = {"reindex": "Re-indexing", "repair": "Repairing", "transcribe": "Transcribing", "drop": "Dropping"}


async def run_job(
    settings: Settings, kind: GalleryJobKind, gallery: str, call: Callable[["Interface"], Coroutine[Any, Any, T]]
) -> T:
    """Returns the result of `call`, which must start the job and wait for it."""
    async with open_backend(settings) as backend:
        running = start(call(backend))
        try:
            # Short work shows no bar.
            await asyncio.wait([running], timeout=0.5)
            if not running.done():
                await _show(backend, kind, gallery, running)
            return await running
        finally:
            running.cancel()
            await asyncio.wait([running])


async def _show(backend: "Interface", kind: GalleryJobKind, gallery: str, running: asyncio.Task[Any]) -> None:
    with progress() as bar:
        line = bar.add_task(_TITLES[kind], total=None)
        while not running.done():
            await asyncio.wait([running], timeout=1)
            # An older server lists no jobs.
            with suppress(CovrageError):
                if job := next((job for job in await backend.jobs(gallery) if job.kind == kind), None):
                    title = f"Paused: {printable(job.paused)}" if job.paused else _TITLES[kind]
                    bar.update(line, description=title, completed=job.done, total=job.total)

"""Runs a job to its end, on the local data or on a server, and shows how far it has come."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Any

from cascade.common.tasks import start
from cascade.errors import CovrageError
from cascade.jobs.messages import GalleryJobKind
from cascade.settings import Settings
from serve.cli.backend import open_backend
from serve.cli.common import printable, progress

_TITLES = {"reindex": "Re-indexing", "repair": "Repairing", "drop": "Dropping"}


async def run_job(settings: Settings, kind: GalleryJobKind, gallery: str) -> Any:
    async with _opened(settings) as backend:
        running = start(getattr(backend, kind)(gallery))
        try:
            # Short work shows no bar.
            await asyncio.wait([running], timeout=0.5)
            if not running.done():
                await _show(backend, kind, gallery, running)
            return await running
        finally:
            running.cancel()
            await asyncio.wait([running])


async def _show(backend: Any, kind: GalleryJobKind, gallery: str, running: asyncio.Task[Any]) -> None:
    with progress() as bar:
        line = bar.add_task(_TITLES[kind], total=None)
        while not running.done():
            await asyncio.wait([running], timeout=1)
            # An older server lists no jobs.
            with suppress(CovrageError):
                for job in [job for job in await backend.jobs(gallery) if job.kind == kind][:1]:
                    title = f"Paused: {printable(job.paused)}" if job.paused else _TITLES[kind]
                    bar.update(line, description=title, completed=job.done, total=job.total)


@asynccontextmanager
async def _opened(settings: Settings) -> AsyncIterator[Any]:
    from covrage.client import AsyncClient

    async with open_backend(settings) as backend:
        if isinstance(backend, AsyncClient):
            yield backend
            return
        from covrage.local import Local

        local = Local(backend, None, resumes=())
        async with local.runner.running():
            yield local

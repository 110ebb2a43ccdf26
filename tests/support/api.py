"""The server of `covrage serve --ray none` on loopback, over one engine with colour models."""

import asyncio
import functools
import threading
from contextlib import contextmanager

import numpy as np
from anyio.from_thread import start_blocking_portal

from cascade.format.frame_loader import frame_loader
from cascade.jobs.kinds.importing import ImportFile
from cascade.settings import Settings
from cascade.settings.layers import merge
from cascade.sync.files import PlannedFile, Synced
from covrage.local import Local
from serve.api import create_app
from serve.fetching.fetcher import Fetcher
from serve.single.engine import ServedEngine
from serve.single.server import listening
from tests.support.roles import COLOURS, ColourModels
from tests.support.videos import write_video


def colour_clip(path, colour, frames=10, **options):
    return write_video(path, [np.full((72, 128, 3), COLOURS[colour], np.uint8)] * frames, **options)


def added(task):
    """What an import's step for a file returns when it has added the file."""
    found = task.found
    return PlannedFile(found, "", found.id, None), Synced("added")


class Hold:
    """Keeps calls to an async function waiting until `release`, and counts those cancelled meanwhile."""

    def __init__(self, function):
        self.function, self.started, self.cancelled = function, 0, 0
        self._released = threading.Event()

    def release(self):
        self._released.set()

    async def __call__(self, *arguments, **options):
        self.started += 1
        try:
            while not self._released.is_set():
                await asyncio.sleep(0.01)
        except asyncio.CancelledError:
            self.cancelled += 1
            raise
        return await self.function(*arguments, **options)


class Host:
    def __init__(self, portal, values, engine, model):
        self._portal, self._values = portal, values
        self.engine, self.model = engine, model

    def settings(self, **overrides):
        return Settings(**merge(self._values, overrides))

    def call(self, function, *arguments, **options):
        """Runs a method of the engine on the engine's loop."""
        return self._portal.call(functools.partial(function, *arguments, **options))

    @contextmanager
    def holding(self, method):
        hold = Hold(getattr(self.model, method))
        setattr(self.model, method, hold)
        try:
            yield hold
        finally:
            hold.release()
            delattr(self.model, method)

    @contextmanager
    def serve(self, backend=None, ingest=None, metrics=None, owner_key=None, **overrides):
        """The URL of one more API replica, with its own settings."""
        settings = self.settings(**overrides)
        local = Local(self.engine, settings, allowed=Fetcher(settings))

        async def perform(task):
            if not isinstance(task, ImportFile):
                return await local.perform(task)
            await ingest(task.found)
            return added(task)

        app = create_app(
            settings, backend or self.engine, perform=ingest and perform, metrics=metrics, owner_key=owner_key
        )
        with self._portal.wrap_async_context_manager(listening(app, settings, "127.0.0.1", 0)) as (url, _):
            yield url


@contextmanager
def api_host(data_dir, **overrides):
    values = merge(
        {"data_dir": data_dir, "profile": "paper", "service": {"cache_bytes": 0, "drain_seconds": 10}}, overrides
    )
    settings = Settings(**values)
    models = ColourModels(frame_loader(settings))
    with (
        start_blocking_portal() as portal,
        portal.wrap_async_context_manager(ServedEngine.open(settings, models)) as engine,
    ):
        yield Host(portal, values, engine, models.model)

"""The HTTP API on a real loopback server, over one in-process engine with colour models. No Ray."""

import asyncio
import functools
import socket
import threading
from contextlib import contextmanager

import numpy as np
import uvicorn
from anyio.from_thread import start_blocking_portal

from cascade.engine import Engine
from cascade.format.frame_loader import frame_loader
from cascade.jobs.executor import here
from cascade.jobs.kinds.import_items import Item
from cascade.settings import Settings
from cascade.settings.layers import merge
from serve.api import create_app
from serve.fetching.fetcher import Fetcher
from tests.support.roles import COLOURS, ColourModels
from tests.support.videos import write_video
from tests.support.waiting import until


def colour_clip(path, colour, frames=10, **options):
    return write_video(path, [np.full((72, 128, 3), COLOURS[colour], np.uint8)] * frames, **options)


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
        really = here(self.engine.parts_for, Fetcher(settings))

        def perform(task):
            return ingest(task.found) if ingest and isinstance(task, Item) else really(task)

        app = create_app(settings, backend or self.engine, perform=perform, metrics=metrics, owner_key=owner_key)
        server = uvicorn.Server(uvicorn.Config(app, log_config=None, timeout_graceful_shutdown=10))
        with socket.create_server(("127.0.0.1", 0)) as listener:
            serving = self._portal.start_task_soon(server.serve, [listener])
            until(lambda: server.started or serving.done())
            try:
                yield f"http://127.0.0.1:{listener.getsockname()[1]}"
            finally:
                server.should_exit = True
                serving.result()


@contextmanager
def api_host(data_dir, **overrides):
    values = merge({"data_dir": data_dir, "profile": "paper"}, overrides)
    settings = Settings(**values)
    models = ColourModels(frame_loader(settings))
    with start_blocking_portal() as portal, portal.wrap_async_context_manager(Engine.open(settings, models)) as engine:
        yield Host(portal, values, engine, models.model)

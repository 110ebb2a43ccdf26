"""A model family for real replicas, which a test watches and steers through files in a shared folder."""

import asyncio
import json
import os
from contextlib import contextmanager
from pathlib import Path

from cascade.errors import ModelError
from tests.support.roles import ColourModel
from tests.support.waiting import until

VARIABLE = "TEST_PUPPET_FOLDER"
SLOW_SECONDS = 0.2


class Strings:
    """The test's end. A switch is `hold-`, `slow-` or `fail-METHOD`, `hold-load-ROLE`, `hang-PID` or `dead-PID`."""

    def __init__(self, folder):
        self.folder = Path(folder)
        self.env = {VARIABLE: str(folder)}
        self._events = self.folder / "events"

    @contextmanager
    def switched(self, *switches):
        for switch in switches:
            (self.folder / switch).touch()
        try:
            yield
        finally:
            for switch in switches:
                (self.folder / switch).unlink()

    def is_on(self, switch):
        return (self.folder / switch).exists()

    def note(self, **event):
        with self._events.open("a") as events:
            events.write(json.dumps(event) + "\n")

    def forget(self):
        self._events.write_text("")

    def calls(self):
        return list(map(json.loads, self._events.read_text().split("\n")[:-1])) if self._events.exists() else []

    def events(self, method, what="began"):
        return [event for event in self.calls() if (event["method"], event["what"]) == (method, what)]

    def wait_for(self, method, what="began", count=1):
        until(lambda: len(self.events(method, what)) >= count, what=f"{method} to have {what}")
        return self.events(method, what)


class Puppet:
    caches = {}

    def __init__(self, loader):
        self._model, self._strings = ColourModel(loader), Strings(os.environ[VARIABLE])
        self._turn = asyncio.Lock()

    def __getattr__(self, method):
        async def call(*args):
            strings, pid = self._strings, os.getpid()
            pages = [arg for arg in args if isinstance(arg, list)]
            clips = [{"id": footage.clip, "pixels": footage.pack is not None} for page in pages for footage in page]
            strings.note(method=method, what="began", pid=pid, clips=clips, gpu=os.environ.get("CUDA_VISIBLE_DEVICES"))
            try:
                await _while_on(strings, f"hold-{method}", f"hang-{pid}")
            except asyncio.CancelledError:
                strings.note(method=method, what="been cancelled", pid=pid)
                raise
            if strings.is_on(f"slow-{method}"):
                async with self._turn:
                    await asyncio.sleep(SLOW_SECONDS)
            if strings.is_on(f"fail-{method}") or strings.is_on(f"dead-{pid}"):
                raise RuntimeError("the puppet's strings were cut")
            return await getattr(self._model, method)(*args)

        return call

    async def check_health(self):
        await _while_on(self._strings, f"hang-{os.getpid()}")
        if self._strings.is_on(f"dead-{os.getpid()}"):
            raise ModelError("the engine is dead")


async def _while_on(strings, *switches):
    while any(map(strings.is_on, switches)):
        await asyncio.sleep(0.05)


def _loading(role):
    async def load(settings, loader):
        strings = Strings(os.environ[VARIABLE])
        strings.note(method=f"load-{role}", what="began", home=str(Path.home()))
        await _while_on(strings, f"hold-load-{role}")
        if strings.is_on(f"fail-load-{role}"):
            raise ModelError("the checkpoint is missing")
        return Puppet(loader)

    return load


def identity(settings):
    return {"model": "puppets"}


load_embedder, load_reranker, load_generator = map(_loading, ("embedder", "reranker", "generator"))
load_transcriber = _loading("transcriber")

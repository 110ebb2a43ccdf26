from contextlib import AsyncExitStack

import numpy as np
import pytest

from cascade.footage import Footage, Frames, View
from cascade.models import loader_of
from cascade.settings import Settings
from tests.support.model_server import model_server
from tests.support.roles import COLOURS

QUICK = {"count": 2, "first_wait": 0}


def clip(colour):
    return Footage(colour, colour, View(selection="even", size=64))


class Flat:
    async def frames(self, footage):
        return Frames(np.full((2, 36, 64, 3), COLOURS[footage.key], np.uint8), (0.5, 1.5), 2.0)


@pytest.fixture(scope="package")
async def _running():
    async with model_server() as running:
        yield running


@pytest.fixture
async def server(_running):
    url = _running.url
    _running.__init__()
    _running.url = url
    yield _running
    _running.going.set()


@pytest.fixture
async def load(server):
    async with AsyncExitStack() as loaded:

        async def load(role, retries=QUICK, **fields):
            settings = Settings(remote={role: server.role(**fields)}, retries=retries)
            model = await loader_of(role, settings)(settings, Flat())
            loaded.push_async_callback(model.close)
            return model

        yield load

"""The local service on real Ray."""

from contextlib import contextmanager

import pytest

from cascade.settings import Settings
from serve import local


@contextmanager
def running(folder, env=None, **values):
    settings = Settings(data_dir=folder / "data", **values)
    with (folder / "log").open("w") as log, local.running(settings, env=env, log=log) as started:
        yield started


@pytest.fixture(scope="session")
def service(tmp_path_factory):
    """One `lite` service without keys, which may fetch from pytest's folders. Each module takes its own gallery."""
    with running(tmp_path_factory.mktemp("service"), api={"fetch_from": [str(tmp_path_factory.getbasetemp())]}) as one:
        yield one

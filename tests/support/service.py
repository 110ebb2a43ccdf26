"""One running `lite` service for the whole test session. Give each test module a gallery name of its own."""

from dataclasses import dataclass
from pathlib import Path

import pytest

from cascade.settings import Settings
from serve import local


@dataclass(frozen=True)
class Service:
    url: str
    settings: Settings
    log: Path
    """Its standard error."""
    local: local.LocalService


@pytest.fixture(scope="session")
def service(tmp_path_factory):
    """Without keys, and it may fetch from pytest's temporary folders."""
    folder = tmp_path_factory.mktemp("service")
    settings = Settings(data_dir=folder / "data", api={"fetch_from": [str(tmp_path_factory.getbasetemp())]})
    with (folder / "log").open("w") as log, local.running(settings, log=log) as started:
        yield Service(started.url, settings, folder / "log", started)

import itertools

import httpx
import pytest

from covrage.blocking import Client
from tests.api.sites import site_on
from tests.support.api import api_host, colour_clip

_numbers = itertools.count()


@pytest.fixture(scope="package")
def clips(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clips")
    return {colour: colour_clip(folder / f"{colour}.mp4", colour) for colour in ("red", "green", "blue", "yellow")}


@pytest.fixture(scope="package")
def host(tmp_path_factory, clips):
    """The gallery `default` holds the four clips, and no test changes it."""
    gates = {"rerank": "always", "verify": "always"}
    with api_host(tmp_path_factory.mktemp("data"), gates=gates, retries={"count": 2, "first_wait": 0}) as host:
        for colour, path in clips.items():
            host.call(host.engine.add, path, path.name, metadata={"warm": colour in ("red", "yellow")})
        yield host


@pytest.fixture(scope="package")
def url(host):
    with host.serve() as url:
        yield url


@pytest.fixture(scope="package")
def http(url):
    with httpx.Client(base_url=url, timeout=120, trust_env=False) as http:
        yield http


@pytest.fixture(scope="package")
def client(url):
    with Client(url, retries=0) as client:
        yield client


@pytest.fixture
def model(host):
    host.model.calls.clear()
    yield host.model
    host.model.failing.clear()


@pytest.fixture
def gallery():
    """A name that no other test uses."""
    return f"scratch{next(_numbers)}"


@pytest.fixture
def site():
    with site_on() as site:
        yield site

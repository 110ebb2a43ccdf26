import pytest

from tests.support.api import api_host, colour_clip
from tests.support.browser import Tab, chromium
from tests.support.roles import COLOURS


# Not for the session: while Playwright runs, this thread's event loop is taken, and async tests need it.
@pytest.fixture(scope="package")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def new_tab(browser):
    tabs = []

    def open_tab(**options):
        tabs.append(Tab(browser, **options))
        return tabs[-1]

    yield open_tab
    for tab in tabs:
        tab.context.close()
    assert [error for tab in tabs for error in tab.unexpected_errors()] == []


@pytest.fixture
def tab(new_tab):
    return new_tab()


@pytest.fixture(scope="package")
def clips(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clips")
    return {colour: colour_clip(folder / f"{colour}.mp4", colour, frames=20, rate=2) for colour in COLOURS}


@pytest.fixture(scope="package")
def host(tmp_path_factory, clips):
    """An engine whose stages a test can hold up or break. It reranks and verifies every search that has a source."""
    gates = {"bypass_margin": 2, "cluster_margin": 2}
    with api_host(tmp_path_factory.mktemp("web"), gates=gates) as host:
        for year, (colour, path) in enumerate(clips.items(), 2020):
            host.call(host.engine.add, path, f"{colour}.mp4", metadata={"year": year})
        yield host


@pytest.fixture(scope="package")
def url(host):
    with host.serve() as url:
        yield url


@pytest.fixture
def failing(host):
    yield host.model.failing
    host.model.failing.clear()

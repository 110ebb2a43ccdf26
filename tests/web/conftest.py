import numpy as np
import pytest

from tests.support.api import api_host, colour_clip
from tests.support.browser import Tab, chromium
from tests.support.roles import COLOURS
from tests.support.videos import numbered, write_video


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
    api = {"fetch_from": [str(clips["red"].parent)]}
    with api_host(tmp_path_factory.mktemp("web"), gates=gates, api=api, weak={"text": 0.6}) as host:
        for year, (colour, path) in enumerate(clips.items(), 2020):
            host.call(host.engine.add, path, f"{colour}.mp4", metadata={"year": year})
        yield host


@pytest.fixture(scope="package")
def archive(host, clips, tmp_path_factory):
    """A gallery with folders, metadata of each kind, a copy and a long video. Gives the long video's clips."""
    shots = ["red", "blue", "white", "blue", "black"]
    frames = [np.full((72, 128, 3), COLOURS[colour], np.uint8) for colour in shots for _ in range(40)]
    reel = write_video(tmp_path_factory.mktemp("reel") / "reel.mp4", frames, rate=2)
    for name, colour, metadata in [
        (
            "trips/2023/Lake.mp4",
            "green",
            {"camera": "front", "year": 2023, "day": "2023-06-01", "tags": ["dog", "sun"]},
        ),
        (
            "trips/2024/field.mp4",
            "yellow",
            {"camera": "rear", "year": 2024, "day": "2024-02-13T18:30:00", "kept": True},
        ),
        ("trips/dusk.mp4", "purple", {"camera": "front", "year": 2024, "tags": ["dog"], "kept": False}),
        ("work/lake copy.mp4", "green", {}),
    ]:
        host.call(host.engine.add, clips[colour], name, gallery="archive", metadata=metadata)
    return host.call(host.engine.add, reel, "reel.mp4", gallery="archive").video.clips


@pytest.fixture(scope="package")
def holiday(host, clips, tmp_path_factory):
    """The gallery `long`. Its `holiday.mp4` lasts over ten minutes, and begins with 250 numbered frames at 25 fps."""
    ticks = [*range(250), *range(250, 15_501, 250)]
    frames = [numbered(tick % 251) for tick in ticks]
    path = write_video(tmp_path_factory.mktemp("long") / "holiday.mp4", frames, ticks=ticks, options={"bf": "0"})
    for file in (path, clips["green"], clips["blue"]):
        host.call(host.engine.add, file, file.name, gallery="long")
    return path


@pytest.fixture(scope="package")
def url(host):
    with host.serve() as url:
        yield url


@pytest.fixture
def failing(host):
    yield host.model.failing
    host.model.failing.clear()

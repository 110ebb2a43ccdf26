"""The page's main paths in Firefox, as a new user meets them: `covrage serve` with no settings, and real models."""

import asyncio
import sys
from pathlib import Path

import av
import opentimelineio
import pytest

from covrage.blocking import Client
from serve.demo import clips
from tests.drills.browsers.firefox import Firefox, firefox
from tests.drills.harness.run import Run
from tests.drills.harness.user import User

pytestmark = pytest.mark.drill

_CAT, _COFFEE, _ROCKET = (clips.Clip(photo, "natural") for photo in ("cat", "coffee", "rocket"))
_RESULTS = "#results-list .card"
_SUBTITLES = "1\n00:00:00,100 --> 00:00:00,600\nHere, kitty.\n\n2\n00:00:01,400 --> 00:00:01,900\nGood night.\n"
_HAS_PLAYED = (
    "const video = arguments[0]; return video.videoWidth > 0 && video.played.length && video.played.end(0) > 0"
)


async def test_firefox(run: Run) -> None:
    """A new user adds files, searches, refines, trims, downloads, picks and finds spoken words, in Firefox."""
    user = User(run, run.folder / "user")
    async with user.started(Path(sys.executable).with_name("covrage"), "serve", "--port", "0") as process:
        await user.await_service(process)
        await asyncio.to_thread(_use_the_page, run, str(user.url))
        await user.press_ctrl_c(process)


def _use_the_page(run: Run, url: str) -> None:
    with firefox(run.folder / "firefox") as page:
        run.note(f"Firefox {page.driver.capabilities['browserVersion']}")
        page.open(url)
        for step in (_add, _search, _refine, _trim, _tray, _words):
            step(run, page)
            run.note(f"{step.__name__[1:]}: done")
        run.require(not page.errors(), f"the page had errors: {page.errors()}")
    with Client(url) as client:
        run.require(client.gallery().profile == "cpu", "the first gallery was not made with cpu")


def _add(run: Run, page: Firefox) -> None:
    card = run.folder / "card"
    for clip in (_CAT, _COFFEE, _ROCKET):
        clips.write(clip, card)
    (card / "broken.mp4").write_text("not a video")
    (card / _CAT.id).with_suffix(".srt").write_text(_SUBTITLES)
    page.click("#add")
    # Firefox's WebDriver cannot choose a folder.
    page.all("#add-files")[0].send_keys("\n".join(map(str, card.iterdir())))
    page.says("#upload-status", "3 done, 1 failed")
    page.says("#uploads .failed", "broken.mp4")
    page.click("#adding-close")
    page.says("#browse-status", "3 videos")


def _first_is(page: Firefox, clip: clips.Clip) -> None:
    page.until(lambda: page.texts(f"{_RESULTS} h3")[:1] == [clip.id], f"{clip.id} to come first")
    page.says("#results-status", " in ")


def _search(run: Run, page: Firefox) -> None:
    page.type("#edit", "an elephant in snow")
    page.says("#results-notice", "Nothing matches well")
    page.type("#edit", "a cat")
    _first_is(page, _CAT)
    run.require(page.texts("#results-notice") == [""], "the cat is not called a match")
    page.click(f"{_RESULTS} .use")
    page.says("#source-name", _CAT.id)
    page.type("#edit", "replace the cat with a cup of coffee")
    _first_is(page, _COFFEE)


def _refine(run: Run, page: Firefox) -> None:
    page.click(f"{_RESULTS} .unlike")
    _first_is(page, _ROCKET)
    page.click("#examples button")
    _first_is(page, _COFFEE)
    page.click(f"{_RESULTS} .like")
    _first_is(page, _ROCKET)
    run.require("like=" in page.driver.current_url, "the link does not hold the example")
    page.driver.back()
    _first_is(page, _COFFEE)


def _seconds(file: Path) -> float:
    with av.open(str(file)) as container:
        return (container.duration or 0) / av.time_base


def _trim(run: Run, page: Firefox) -> None:
    page.click(f"{_RESULTS} .poster")
    page.until(lambda: page.driver.execute_script(_HAS_PLAYED, page.one("#viewer-video")), "the video to play")
    page.type("#typed-start", "0.5")
    page.type("#typed-end", "1.5")
    (cut,) = page.download("#viewer-download")
    run.require(abs(_seconds(cut) - 1) < 0.2, f"{cut.name} has {_seconds(cut)} s, and 1 s was marked")
    run.require(cut.name != _COFFEE.id, "the cut has the original's name")
    page.click("#viewer-pick")
    page.driver.back()
    page.until(lambda: not page.all("#viewer[open]"), "Back to close the player")


def _tray(run: Run, page: Firefox) -> None:
    page.click(f"{_RESULTS}:nth-child(2) .pick")
    page.open(page.driver.current_url)
    page.click("#tray-open")
    page.says("#tray-total", "2 clips")
    first, _ = page.download("#save-clips", 2)
    run.require(abs(_seconds(first) - 1) < 0.2, "the first pick has lost its trim")
    (file,) = page.download("#timeline-form button")
    timeline = opentimelineio.adapters.read_from_file(str(file))
    names = [clip.name for clip in timeline.video_tracks()[0]]
    run.require(len(names) == 2, f"the timeline has {names}")


def _words(run: Run, page: Firefox) -> None:
    page.open(page.driver.current_url.partition("?")[0])
    page.click("#said-toggle")
    page.type("#said", "kitty")
    page.says(f"{_RESULTS} mark", "kitty")
    page.click(f"{_RESULTS} .poster")
    page.until(lambda: page.driver.execute_script(_HAS_PLAYED, page.one("#viewer-video")), "the video to play")
    page.click("#cues li:last-child button")
    page.says("#cues [aria-current]", "Good night")

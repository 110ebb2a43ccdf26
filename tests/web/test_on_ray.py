"""The page as users get it, from the service on Ray: `lite` without keys, and the whole cascade with them."""

import re

import pytest
from playwright.sync_api import expect

from covrage.blocking import Client
from tests.support.service import running
from tests.support.videos import CONFORMANCE, write_video

READ, WRITE = "a-key-that-may-only-read", "a-key-that-may-also-write"


@pytest.fixture(scope="module")
def keyed(tmp_path_factory):
    values = {"service": {"family": "tests.support.roles"}, "api": {"read_keys": [READ], "write_keys": [WRITE]}}
    with running(tmp_path_factory.mktemp("keyed"), profile="paper", **values) as service:
        yield service.url


@pytest.fixture(scope="module")
def long_video(tmp_path_factory):
    """Just long enough to be split, in a codec that no browser plays."""
    return write_video(tmp_path_factory.mktemp("long") / "long.avi", 62, codec="mpeg4", rate=1)


def upload_search_play_and_refine(tab, clips, long_video):
    page = tab.page
    tab.button("Add videos").click()
    page.get_by_label("To gallery").fill("web")
    files = [clips["red"], clips["blue"], CONFORMANCE / "error-page.mp4", long_video]
    tab.provokes(422)
    tab.choose("Choose files", *files)
    expect(page.locator("#upload-status")).to_have_text("3 done, 1 failed")
    expect(page.locator("#uploads .failed")).to_contain_text(re.compile("error-page.mp4.*Not a video"))
    expect(page.locator("#browse-status")).to_have_text("3 videos in 6 clips")
    tab.button("Hide this panel").click()
    expect(tab.videos).to_have_count(6)
    assert tab.has_pictures(tab.videos.first)

    page.get_by_label("Find by name").fill("RED")
    expect(tab.videos.locator("h3")).to_have_text(["red.mp4"])
    tab.button("Filters").click()
    expect(page.get_by_label("Length in seconds to")).to_have_attribute("placeholder", "62")

    tab.drag("Search with this clip", clips["green"])
    expect(page.locator("#source-name")).to_have_text("green.mp4")
    tab.search("make it blue")
    assert tab.finished()[0] == "blue.mp4"
    assert tab.has_pictures(tab.results.first)
    assert tab.play("blue.mp4").evaluate("v => v.played.start(0)") == 0
    with page.expect_download() as download:
        tab.button("Download").click()
    assert download.value.suggested_filename == "blue.mp4"
    tab.close_player()

    later_clip = tab.results.get_by_role("button", name=re.compile(r"^Play long\.avi, 0:[1-9]")).first
    name = later_clip.get_attribute("aria-label").removeprefix("Play ")
    start = int(re.search(r"0:(\d+)", name)[1])
    assert tab.play(name).evaluate("v => v.played.start(0)") == pytest.approx(start, abs=0.6)
    tab.close_player()

    tab.button("Use as source: blue.mp4").click()
    expect(page.locator("#edit")).to_be_focused()
    expect(page.locator("#edit")).to_have_value("")
    tab.search("make it red")
    refined = tab.finished()
    assert refined[0] == "red.mp4" and "blue.mp4" not in refined
    assert page.url.endswith("/?gallery=web&source=blue.mp4&edit=make+it+red")

    tab.button("Why this result: red.mp4").click()
    expect(tab.why).to_contain_text("Lead in similarity")
    expect(tab.why.locator(".strip")).to_have_count(2)
    assert tab.has_pictures(tab.why)
    page.keyboard.press("Escape")


def test_without_keys(tab, service, clips, long_video):
    tab.page.goto(service.url)
    expect(tab.page.get_by_text("Small CPU models are answering")).to_be_visible()
    expect(tab.button("Forget key")).to_be_hidden()
    upload_search_play_and_refine(tab, clips, long_video)
    assert all(url.startswith((service.url, "data:", "blob:")) for url in tab.urls)
    tab.page.close()
    with Client(service.url) as client:
        client.drop("web")


@pytest.mark.slow
def test_with_keys(tab, new_tab, keyed, clips, long_video):
    page = tab.page
    tab.provokes(401)
    page.goto(keyed)
    tab.enter_key("not-a-key-of-this-server")
    expect(page.locator("#key-error")).to_contain_text("does not know that key")
    tab.enter_key("clé")
    expect(page.locator("#key-error")).to_contain_text("only ASCII")
    tab.enter_key(f" {WRITE} ")
    expect(page.get_by_text("There are no videos yet")).to_be_visible()
    expect(page.get_by_text("Small CPU models are answering")).to_be_hidden()
    upload_search_play_and_refine(tab, clips, long_video)
    page.reload()
    found = tab.finished()

    reader = new_tab()
    reader.provokes(401)
    reader.page.goto(page.url)
    reader.enter_key(READ)
    assert reader.finished() == found
    reader.play("red.mp4")
    reader.close_player()
    reader.button("Browse the gallery").click()
    expect(reader.videos).to_have_count(6)
    expect(reader.page.get_by_role("button", name=re.compile("^(Add|Remove)"))).to_have_count(0)
    assert not [url for url in tab.urls + reader.urls if WRITE in url or READ in url]

    tab.button("Forget key").click()
    expect(page.get_by_label("API key")).to_be_visible()
    assert tab.context.cookies() == []

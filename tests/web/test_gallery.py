"""Browsing and removing."""

import re
import shutil

import pytest
from playwright.sync_api import expect

from tests.support.videos import write_video

MARKUP = "<img src=x onerror=alert(1)><b>\"&amp;'"
FIRST_PIXEL = """(picture) => {
  const canvas = new OffscreenCanvas(1, 1).getContext("2d");
  canvas.drawImage(picture, 0, 0);
  const [red, , blue] = canvas.getImageData(0, 0, 1, 1).data;
  return red > blue ? "red" : "blue";
}"""


@pytest.fixture
def gallery(host, clips, tab):
    """A gallery for one test to change. It starts with red.mp4."""
    host.call(host.engine.add, clips["red"], "red.mp4", gallery="own")
    yield "own"
    # An open page could still ask for its thumbnails.
    tab.page.close()
    host.call(host.engine.drop, "own")


def stored(host, gallery):
    return {video.id: video for video in host.call(host.engine.videos, gallery=gallery).videos}


def test_a_large_gallery_comes_in_pages_and_a_long_video_as_clips(tab, host, url, gallery, clips, tmp_path):
    host.call(host.engine.add, write_video(tmp_path / "long.mp4", 100, rate=1), "long.mp4", gallery=gallery)
    for number in range(23):
        host.call(host.engine.add, clips["red"], f"more/{number:02}.mp4", gallery=gallery)
    parts = stored(host, gallery)["long.mp4"].clips
    tab.page.goto(f"{url}/?gallery={gallery}")
    expect(tab.page.locator("#browse-status")).to_have_text(f"The first 24 of 25 videos in {24 + len(parts)} clips")
    expect(tab.videos).to_have_count(23 + 3)
    tab.page.get_by_role("button", name=f"Show {len(parts) - 3} more clips").click()
    expect(tab.videos).to_have_count(23 + len(parts))
    tab.button("Show more videos").click()
    expect(tab.button("Play red.mp4")).to_be_focused()
    expect(tab.button("Show more videos")).to_be_hidden()

    tab.videos.nth(1).get_by_text("Use as source").click()
    tab.finished()
    assert tab.asked("source") == parts[1].id
    tab.page.go_back()
    expect(tab.videos.last).to_contain_text("red.mp4")


def test_the_list_follows_what_another_client_changes(tab, host, url, gallery, clips):
    def colour():
        assert tab.has_pictures(tab.videos.last)
        return tab.videos.last.locator("img").first.evaluate(FIRST_PIXEL)

    host.call(host.engine.add, clips["green"], "green.mp4", gallery=gallery)
    tab.page.goto(f"{url}/?gallery={gallery}")
    expect(tab.videos).to_have_count(2)
    assert colour() == "red"
    tab.search("red")
    tab.finished()
    assert tab.has_pictures(tab.results)
    host.call(host.engine.remove, "green.mp4", gallery=gallery)
    host.call(host.engine.add, clips["blue"], "red.mp4", gallery=gallery, replace=True)
    for name in ("a/one.mp4", "a/two.mp4"):
        host.call(host.engine.add, clips["red"], name, gallery=gallery)
    tab.button("Browse the gallery").click()
    expect(tab.videos.locator("h3")).to_have_text(["a/one.mp4", "a/two.mp4", "red.mp4"])
    expect(tab.page.locator("#browse-status")).to_have_text("3 videos")
    expect(tab.button("Open the folder a")).to_be_visible()
    assert colour() == "blue" and tab.has_pictures(tab.videos)

    host.call(host.engine.remove, "a/one.mp4", gallery=gallery)
    tab.page.evaluate("document.dispatchEvent(new Event('visibilitychange'))")
    expect(tab.videos).to_have_count(2)


def test_a_name_is_found_by_its_words_in_any_accents(tab, host, url, gallery, clips):
    names = {"Café": "Cafe\u0301.mp4", "zurich": "Zürich.mp4", "sunset 100": "Sunset_100%.mp4"}
    for name in names.values():
        host.call(host.engine.add, clips["red"], name, gallery=gallery)
    tab.page.goto(f"{url}/?gallery={gallery}")
    for typed, name in names.items():
        tab.page.get_by_label("Find by name").fill(typed)
        expect(tab.videos.locator("h3")).to_have_text([name])


def test_removing_asks_first_and_never_reaches_another_route(tab, host, url, gallery, clips):
    host.call(host.engine.add, clips["blue"], "..", gallery=gallery)
    tab.page.goto(f"{url}/?gallery={gallery}")
    tab.button("Remove: ..").click()
    tab.button("Remove").click()
    expect(tab.page.locator("#removal-error")).to_contain_text("use the CLI")
    tab.button("Keep it").click()
    expect(tab.button("Remove: ..")).to_be_focused()
    assert list(stored(host, gallery)) == ["..", "red.mp4"]

    host.call(host.engine.remove, "..", gallery=gallery)
    tab.page.reload()
    assert tab.has_pictures(tab.videos)
    tab.button("Remove: red.mp4").click()
    tab.button("Remove").click()
    expect(tab.page.get_by_text("This gallery is empty")).to_be_visible()
    expect(tab.page.locator("#browse-status")).to_have_text("0 videos")
    assert stored(host, gallery) == {}


def test_a_video_whose_file_is_gone_says_so_in_the_player(tab, host, url, gallery, clips, tmp_path):
    linked = shutil.copy(clips["blue"], tmp_path / "linked.mp4")
    host.call(host.engine.add, linked, "linked.mp4", gallery=gallery)
    linked.unlink()
    tab.provokes(404)
    tab.page.goto(f"{url}/?gallery={gallery}")
    tab.button("Play linked.mp4").click()
    expect(tab.page.locator("#viewer-note")).to_contain_text("linked.mp4")
    tab.button("Download").click()
    expect(tab.page.locator("#viewer-status")).to_contain_text(re.compile("was not downloaded.*linked.mp4"))
    shutil.copy(clips["blue"], linked)
    tab.button("Try again").click()
    tab.playing()


def test_markup_in_a_name_edit_description_or_metadata_shows_as_text(tab, host, url, gallery, clips, tmp_path):
    page, name = tab.page, f"{MARKUP}.mp4"
    host.call(host.engine.add, clips["green"], "green.mp4", gallery=gallery, metadata={MARKUP: MARKUP})
    policy = page.goto(f"{url}/?gallery={gallery}").headers["content-security-policy"]
    assert "default-src 'none'" in policy and "require-trusted-types-for 'script'" in policy and "unsafe" not in policy
    expect(tab.videos.first).to_contain_text(f"{MARKUP}: {MARKUP}")
    tab.drag(f"Add to {gallery}", shutil.copy(clips["blue"], tmp_path / name))
    expect(page.locator("#uploads .done")).to_contain_text(name)
    expect(tab.videos.first).to_contain_text(name)
    tab.button(f"Use as source: {name}").click()
    expect(page.locator("#source-name")).to_have_text(name)
    tab.search(MARKUP)
    tab.finished()
    page.reload()
    tab.finished()
    expect(page.locator("#edit")).to_have_value(MARKUP)
    tab.button("Filters").click()
    expect(page.get_by_role("combobox", name=MARKUP).locator("option")).to_have_text(["Any", MARKUP])
    tab.play("green.mp4")
    expect(tab.player).to_contain_text(f"{MARKUP}: {MARKUP}")
    tab.button("Why this result").click()
    expect(tab.why.locator("blockquote")).to_have_text(f"A clip that is {MARKUP}")
    expect(tab.why.locator("dt, dd")).to_have_text([MARKUP, MARKUP])
    expect(page.locator("b, img[src=x]")).to_have_count(0)

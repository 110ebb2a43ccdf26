"""Browsing, adding and removing."""

import re
import shutil

import pytest
from playwright.sync_api import expect

from cascade.errors import ModelError
from tests.support.videos import write_video

MARKUP = "<img src=x onerror=alert(1)><b>\"&amp;'"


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


def test_a_dropped_folder_is_added_with_its_paths_and_metadata(tab, host, url, gallery, clips, tmp_path):
    (tmp_path / "day 1").mkdir()
    for name in ("day 1/a#1?.mp4", "b%41.mp4", ".hidden.mp4"):
        shutil.copy(clips["blue"], tmp_path / name)
    (tmp_path / "notes.txt").write_text("not a video")
    tab.page.goto(f"{url}/?gallery={gallery}")
    tab.button("Add videos").click()
    tab.page.get_by_role("textbox", name="Metadata").fill('{"serial": 12345678901234567}')
    with host.holding("embed_clip"):
        tab.drag(f"Add to {gallery}", tmp_path)
        expect(tab.page.get_by_label("Progress of all uploads")).to_have_attribute("max", "2")
    expect(tab.page.locator("#upload-status")).to_have_text("2 done")
    expect(tab.videos.locator("h3")).to_have_text(["b%41.mp4", "day 1/a#1?.mp4", "red.mp4"])
    assert stored(host, gallery)["b%41.mp4"].metadata == {"serial": 12345678901234567}
    expect(tab.videos.first).to_contain_text("serial: 12345678901234567")
    tab.play("day 1/a#1?.mp4")


def test_an_upload_shows_progress_and_can_be_cancelled_repeated_or_replace(
    tab, host, url, gallery, clips, failing, tmp_path
):
    rows = tab.page.locator("#uploads li")
    tab.provokes(409, 503)
    tab.page.goto(f"{url}/?gallery={gallery}")
    tab.button("Add videos").click()
    with host.holding("embed_clip") as hold:
        tab.choose("Choose files", clips["green"])
        expect(rows.last).to_contain_text("Indexing")
        expect(rows.last.get_by_role("progressbar")).to_be_visible()
        tab.until(lambda: hold.started)
        tab.button("Cancel: green.mp4").click()
        tab.until(lambda: hold.cancelled)
    expect(rows.last).to_contain_text("Cancelled")

    failing["embed_clip"] = ModelError("the embedder is down")
    tab.choose("Choose files", clips["blue"])
    expect(rows.last).to_contain_text("embedder is down")
    failing.clear()
    tab.button("Try again: blue.mp4").click()
    expect(rows.last).to_contain_text("Added")

    before = stored(host, gallery)["red.mp4"].sha256
    tab.choose("Choose files", shutil.copy(clips["white"], tmp_path / "red.mp4"))
    expect(rows.last).to_contain_text("Another video has this name")
    assert stored(host, gallery)["red.mp4"].sha256 == before
    tab.button("Replace: red.mp4").click()
    expect(rows.last).to_contain_text("Replaced")
    assert list(after := stored(host, gallery)) == ["blue.mp4", "red.mp4"] and after["red.mp4"].sha256 != before


def test_a_file_over_the_limit_is_refused_before_it_is_sent(tab, host, clips):
    with host.serve(limits={"video_bytes": 100}) as url:
        tab.page.goto(url)
        expect(tab.videos).to_have_count(8)
        tab.drag("Add to default", clips["red"])
        expect(tab.page.locator("#uploads")).to_contain_text("the limit is 100 bytes")
        assert not [url for url in tab.urls if "/videos/" in url]
        tab.page.close()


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
    expect(tab.page.locator("#viewer-status")).to_contain_text(re.compile("It was not downloaded.*linked.mp4"))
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

"""The large player: the moment in its video, the keys, and the marked range as a file and as a source."""

import av
import pytest
from PIL import Image
from playwright.sync_api import expect

BLUE = "/?gallery=archive&edit=blue"
LENGTH = 100


def open_first(tab, url):
    tab.page.goto(url + BLUE)
    tab.finished()
    poster = tab.results.first.locator(".poster").first
    poster.click()
    return poster.get_attribute("data-clip"), tab.playing()


def marked(tab):
    """The marked range in seconds, by where it is drawn."""
    bar, moment = (tab.page.locator(part).bounding_box() for part in ("#timeline", "#moment"))
    return [LENGTH * (x - bar["x"]) / bar["width"] for x in (moment["x"], moment["x"] + moment["width"])]


def point_at(tab, seconds):
    bar = tab.page.locator("#timeline").bounding_box()
    return bar["x"] + bar["width"] * seconds / LENGTH, bar["y"] + bar["height"] / 2


def test_it_plays_the_moment_marks_its_place_and_steps_with_the_arrow_keys(tab, url, archive):
    clips, keys = {clip.id: clip for clip in archive}, tab.page.keyboard
    name, video = open_first(tab, url)
    clip = clips[name]
    assert clip.start > 0 and video.evaluate("v => v.played.start(0)") == pytest.approx(clip.start, abs=0.6)
    assert marked(tab) == pytest.approx([clip.start, clip.end], abs=0.3)
    expect(tab.page.locator("#other-moments span")).to_have_count(len(archive) - 1)
    video.evaluate("(v, time) => { v.currentTime = time; v.play(); }", clip.end - 1)
    tab.until(lambda: video.evaluate("v => v.paused && !v.seeking"))
    assert video.evaluate("v => v.currentTime") == pytest.approx(clip.start)

    keys.press("ArrowLeft")
    expect(tab.button("Previous clip")).to_be_disabled()
    keys.press("ArrowRight")
    second = clips[tab.results.first.locator(".moments .poster").first.get_attribute("data-clip")]
    assert marked(tab) == pytest.approx([second.start, second.end], abs=0.3)
    for _ in archive:
        keys.press("ArrowRight")
    keys.press("ArrowLeft")
    following = tab.results.nth(1).locator("h3").text_content()
    expect(tab.player.get_by_role("heading")).to_have_text(following)
    tab.playing()
    keys.press("Escape")
    expect(tab.button(f"Play {following}")).to_be_focused()
    assert video.evaluate("v => v.paused")


def test_the_marked_range_is_downloaded_and_becomes_the_next_source(tab, url, archive):
    page, mouse = tab.page, tab.page.mouse
    name, video = open_first(tab, url)
    page.keyboard.press("Space")
    expect(tab.button("Play")).to_be_visible()

    def downloaded_seconds():
        with page.expect_download() as download:
            tab.button("Download").click()
        assert download.value.suggested_filename.startswith("reel")
        with av.open(download.value.path()) as file:
            return file.duration / av.time_base

    clip = next(clip for clip in archive if clip.id == name)
    assert downloaded_seconds() == pytest.approx(clip.end - clip.start, abs=0.6)

    mouse.click(*point_at(tab, 5))
    page.keyboard.press("i")
    mouse.click(*point_at(tab, 15))
    page.keyboard.press("o")
    assert marked(tab) == pytest.approx([5, 15], abs=0.3)
    (x, y), (further, _) = point_at(tab, 15), point_at(tab, 12)
    mouse.move(x + 7, y)
    mouse.down()
    mouse.move(further + 7, y, steps=3)
    mouse.up()
    assert marked(tab) == pytest.approx([5, 12], abs=0.3)
    assert downloaded_seconds() == pytest.approx(7, abs=1)

    tab.button("Use this range as source").click()
    expect(page.locator("#edit")).to_be_focused()
    expect(page.locator("#source-name")).to_have_text("reel.mp4, 0:05–0:12")
    assert tab.asked("source") == "reel.mp4" and tab.asked("edit") is None
    assert [float(tab.asked(side)) for side in ("start", "end")] == pytest.approx([5, 12], abs=0.3)
    tab.finished()
    expect(page.locator(f"#results [data-clip='{archive[0].id}']")).to_have_count(0)

    page.reload()
    tab.play("the source")
    assert marked(tab) == pytest.approx([5, 12], abs=0.3)
    assert video.evaluate("v => v.played.start(0)") == pytest.approx(5, abs=0.6)


def test_a_photo_has_no_timeline_and_is_downloaded_as_it_was_added(tab, host, url, tmp_path):
    Image.new("RGB", (90, 120), "orange").save(photo := tmp_path / "photo.png")
    host.call(host.engine.add, photo, "2024/photo.png", gallery="photos")
    tab.page.goto(url + "/?gallery=photos")
    tab.button("Play 2024/photo.png").click()
    with tab.page.expect_download() as download:
        tab.button("Download").click()
    assert (download.value.suggested_filename, download.value.path().read_bytes()) == ("photo.png", photo.read_bytes())
    expect(tab.page.locator("#timeline")).to_be_hidden()

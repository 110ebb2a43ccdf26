"""The large player: the moment in its video, the keys, and the marked range as a file and as a source."""

import re

import av
import pytest
from PIL import Image
from playwright.sync_api import expect

from tests.support.videos import frames_in
from tests.web.faults import faults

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
    first, last = tab.page.locator("#seek").evaluate("seek => [Number(seek.min), Number(seek.max)]")
    return [
        first + (last - first) * (x - bar["x"]) / bar["width"] for x in (moment["x"], moment["x"] + moment["width"])
    ]


def expect_marks(tab, start, end):
    expect(tab.page.get_by_label("Start time")).to_have_value(start)
    expect(tab.page.get_by_label("End time")).to_have_value(end)


def type_mark(tab, label, time):
    tab.page.get_by_label(label).fill(time)
    tab.page.keyboard.press("Enter")


def download(tab):
    with tab.page.expect_download() as started:
        tab.button("Download").click()
    return started.value


def open_shot(tab, url):
    """Two seconds of a video of ten minutes."""
    tab.page.goto(url + "/?gallery=long&source=holiday.mp4&start=6&end=8&policy=fast&top=1")
    return tab.play("the source")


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
    assert clip.end - 0.01 < video.evaluate("v => v.currentTime") < clip.end
    keys.press("Space")
    tab.until(lambda: video.evaluate("v => !v.paused && v.currentTime") < clip.end - 1)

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
        with av.open(download(tab).path()) as file:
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


def test_a_short_shot_of_a_long_video_is_trimmed_by_keys_by_finger_and_by_typing(new_tab, url, holiday):
    tab = new_tab(viewport={"width": 360, "height": 640})
    page, note = tab.page, tab.page.locator("#marking-note")
    open_shot(tab, url)
    page.get_by_label("Start of the marked range").press("ArrowRight")
    page.get_by_label("End of the marked range").press("Shift+ArrowRight")
    expect_marks(tab, "0:06.10", "0:09.00")
    moment = page.locator("#moment").bounding_box()
    x, y = moment["x"] - 7, moment["y"] + 12
    page.mouse.move(x, y)
    page.mouse.down()
    page.mouse.move(x + 10, y, steps=2)
    page.mouse.up()
    assert 6.2 < marked(tab)[0] < 6.5
    tab.button("Zoom in on the marked range").click()
    assert page.locator("#moment").bounding_box()["width"] < 3

    type_mark(tab, "Start time", "1:05,5")
    expect_marks(tab, "1:05.50", re.compile(r"1:08\."))
    expect(note).to_contain_text("so the end moved to 1:08.")
    type_mark(tab, "End time", "70.25")
    for label, time, refusal in [
        ("End time", "1:00", "The end must come after the start, 1:05.50."),
        ("Start time", "1:00:00", "The video ends at 10:"),
        ("Start time", "soon", "Write a time such as"),
    ]:
        type_mark(tab, label, time)
        expect(note).to_contain_text(refusal)
        expect_marks(tab, "1:05.50", "1:10.25")
    page.get_by_label("Position in the video").fill("30")
    page.keyboard.press("o")
    expect(note).to_contain_text("The end is before the old start, so the start moved to 0:25.25.")

    type_mark(tab, "Start time", "0")
    type_mark(tab, "End time", "10:10")
    expect(page.locator("#range-note")).to_contain_text(
        "10:10 long, and this server cuts or searches with at most 10:00"
    )
    for control, refusal in [
        ("Download", "cannot be downloaded"),
        ("Use this range as source", "cannot be the source"),
    ]:
        tab.button(control).click()
        expect(page.locator("#viewer-status")).to_contain_text(refusal)
    assert faults(tab) == []
    tab.button("Reset").click()
    expect_marks(tab, "0:06.00", "0:08.00")


def test_a_download_has_the_frames_that_were_marked_and_the_range_in_its_name(tab, url, holiday):
    video = open_shot(tab, url)
    tab.until(lambda: video.evaluate("v => v.paused && !v.seeking"))
    # The shot has played out, and its last frame is still on screen.
    tab.page.keyboard.press("o")
    assert frames_in(download(tab).path()).numbers == list(range(150, 200))
    for key, time in [("i", 8.02), ("o", 9)]:
        video.evaluate("(v, time) => (v.currentTime = time)", time)
        tab.page.keyboard.press(key)
    saved = download(tab)
    assert frames_in(saved.path()).numbers == list(range(200, 226))
    assert saved.suggested_filename == "holiday_8.02-9.001s.mp4"


def test_marks_and_a_cut_under_way_outlast_arrow_keys_and_closing(tab, url, archive):
    page, held = tab.page, []
    page.route("**/clip?*", lambda route: held.append(route))
    open_first(tab, url)
    type_mark(tab, "Start time", "1")
    type_mark(tab, "End time", "3")
    tab.button("Download").press("Enter")
    page.keyboard.press("ArrowRight")
    expect_marks(tab, "0:01.00", "0:03.00")
    tab.button("Next clip").click()
    expect(page.get_by_label("Start time")).not_to_have_value("0:01.00")
    page.keyboard.press("ArrowLeft")
    expect_marks(tab, "0:01.00", "0:03.00")
    tab.close_player()
    with page.expect_download() as started:
        tab.until(lambda: held)[0].continue_()
    with av.open(started.value.path()) as file:
        assert file.duration / av.time_base == 2
    tab.results.first.locator(".poster").first.click()
    expect_marks(tab, "0:01.00", "0:03.00")


def test_back_closes_what_is_open_and_closing_leaves_no_step_in_the_history(tab, url):
    page = tab.page
    page.goto(url + "/?gallery=default&edit=red")
    tab.finished()
    tab.search("blue")
    tab.play("blue.mp4")
    tab.button("Why this result").click()
    page.go_back()
    expect(tab.why).to_be_hidden()
    expect(tab.player).to_be_visible()
    page.go_back()
    expect(tab.button("Play blue.mp4")).to_be_focused()
    assert tab.asked("edit") == "blue" and sum(url.endswith("/search") for url in tab.urls) == 2

    tab.button("Why this result: blue.mp4").click()
    page.keyboard.press("Escape")
    tab.play("blue.mp4")
    tab.button("Use as source").click()
    expect(page.locator("#results-title")).to_have_text("Results for blue.mp4")
    page.go_back()
    tab.play("blue.mp4")
    page.reload()
    tab.finished()
    tab.until(lambda: not page.evaluate("history.state.depth"))
    page.go_back()
    expect(page.locator("#edit")).to_have_value("red")


def test_a_photo_has_no_timeline_and_is_downloaded_as_it_was_added(tab, host, url, tmp_path):
    Image.new("RGB", (90, 120), "orange").save(photo := tmp_path / "photo.png")
    host.call(host.engine.add, photo, "2024/photo.png", gallery="photos")
    tab.page.goto(url + "/?gallery=photos")
    tab.button("Play 2024/photo.png").click()
    saved = download(tab)
    assert (saved.suggested_filename, saved.path().read_bytes()) == ("photo.png", photo.read_bytes())
    expect(tab.page.locator("#timeline")).to_be_hidden()

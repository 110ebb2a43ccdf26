"""Picks from several searches, which leave as clips or as a timeline."""

import opentimelineio as otio
import pytest
from playwright.sync_api import expect

from tests.support.videos import frames_in, write_vr180
from tests.web.faults import faults

GONE = "<i>gone</i>.mp4"


def test_picks_keep_their_trims_through_a_reload_and_leave_as_clips_and_a_timeline(new_tab, host, url, holiday, clips):
    host.call(host.engine.add, clips["white"], GONE, gallery="passing")
    tab = new_tab(viewport={"width": 360, "height": 640})
    page, rows = tab.page, tab.page.locator("#picks li")
    opener = page.get_by_role("button", name="Picks")

    def trim(start, end):
        for label, time in [("Start time", start), ("End time", end)]:
            page.get_by_label(label).fill(time)
            page.keyboard.press("Enter")

    page.goto(url + "/?gallery=passing")
    expect(opener).to_be_hidden()
    tab.button(f"Pick: {GONE}").click()
    page.locator("#gallery").select_option("long")
    tab.search("green")
    tab.button("Pick: green.mp4").press("Enter")
    expect(tab.button("Pick: green.mp4")).to_have_attribute("aria-pressed", "true")
    tab.search("white")
    tab.finished()
    tab.results.filter(has_text="holiday.mp4").locator(".poster").first.click()
    trim("1", "2")
    tab.button("Pick").click()
    trim("1", "3")
    tab.button("Update pick").click()
    # Another range of the same clip is another pick.
    trim("8", "9")
    tab.button("Pick").click()
    tab.close_player()
    tab.until(lambda: not page.evaluate("history.state.depth"))

    page.reload()
    opener.click()
    rows.last.get_by_title("Move up").press("Enter")
    expect(rows.nth(2).get_by_title("Move up")).to_be_focused()
    rows.nth(2).locator(".poster").click()
    trim("8", "8.4")
    page.go_back()
    expect(rows.locator("strong")).to_have_text([GONE, "green.mp4", "holiday.mp4", "holiday.mp4"])
    times = ["0:00.00 to 0:10.00, in passing", "0:00.00 to 0:10.00", "0:08.00 to 0:08.40", "0:01.00 to 0:03.00"]
    expect(rows.locator("small")).to_have_text(times)

    tab.provokes(404)
    host.call(host.engine.remove, GONE, gallery="passing")
    saved = []
    page.on("download", lambda download: saved.append(download))
    tab.button("Download clips").click()
    expect(page.locator("#tray-status")).to_contain_text("Downloaded 3 of 4 clips")
    expect(page.locator("#tray-notice")).to_contain_text(GONE)
    tab.until(lambda: len(saved) == 3)
    names = ["02_green.mp4", "03_holiday_8-8.4s.mp4", "04_holiday_1-3s.mp4"]
    assert [download.suggested_filename for download in saved] == names
    assert frames_in(saved[1].path()).numbers == list(range(200, 210))

    page.get_by_text("Where the originals are").click()
    page.get_by_label("The originals’ folder").fill("/Volumes/Footage")
    tab.button("Download timeline").click()
    expect(page.locator("#tray-status")).to_have_text("Downloaded picks.otio")
    expect(page.locator("#tray-notice")).to_contain_text(GONE)
    tab.until(lambda: len(saved) == 4)
    cut = list(otio.adapters.read_from_string(saved[3].path().read_text()).video_tracks()[0])
    assert [clip.source_range.start_time.to_seconds() for clip in cut] == pytest.approx([0, 8, 1], abs=0.05)
    assert [clip.duration().to_seconds() for clip in cut] == pytest.approx([10, 0.4, 2], abs=0.05)
    assert cut[0].media_reference.target_url.endswith("/Volumes/Footage/green.mp4")
    assert faults(tab) == []

    other = tab.context.new_page()
    other.goto(url + "/?gallery=long&name=green")
    other.get_by_role("button", name="Pick: green.mp4").click()
    expect(rows).to_have_count(3)
    tab.button("Clear").click()
    tab.button("Undo").click()
    rows.first.get_by_title("Take out").click()
    expect(rows.locator("strong")).to_have_text(["holiday.mp4"] * 2)


def test_the_tray_is_offered_only_once_the_page_has_started(tab, url, holiday):
    page, held = tab.page, []
    page.goto(url + "/?gallery=long&name=green")
    tab.button("Pick: green.mp4").click()
    page.route("**/v1/info", lambda route: held.append(route))
    page.reload()
    tab.until(lambda: held)
    expect(page.locator("#tray-open")).to_be_hidden()
    held[0].continue_()
    expect(page.locator("#tray-open")).to_be_visible()


def test_what_a_clip_lacks_is_said_in_the_player_and_in_the_tray(new_tab, host, url, tmp_path):
    host.call(host.engine.add, write_vr180(tmp_path / "a.mp4"), "round.mp4", gallery="round")
    page = (tab := new_tab()).page
    page.goto(url + "/?gallery=round")
    tab.button("Pick: round.mp4").click()
    page.get_by_role("button", name="Picks").click()
    tab.button("Download clips").click()
    expect(page.locator("#tray-notice")).to_contain_text("round.mp4: The 360° projection is lost")
    page.locator("#picks .poster").click()
    page.locator("#viewer-download").click()
    expect(page.locator("#viewer-status")).to_contain_text("Downloaded round.mp4. The 360° projection is lost")

"""A search for spoken words, and the transcript in the player."""

import av
import pytest
from playwright.sync_api import expect

from cascade.transcripts import Cue, Transcript
from covrage.blocking import Client
from tests.web.faults import faults

FIRST, SECOND = "🎂 Happy <b>birthday</b> to you!", "It was a happy day."
TRACKS = {"Dub": [(1, 2, "Entrez.")], "English": [(1, 2, "Come in."), (3, 4.5, FIRST), (7, 9, SECOND)]}


@pytest.fixture(scope="module")
def talks(host, url, clips):
    for colour in ("red", "blue"):
        host.call(host.engine.add, clips[colour], f"day one/{colour}.mp4", gallery="talks")
    with Client(url) as client:
        for name, lines in TRACKS.items():
            cues = [Cue(start=start, end=end, text=text) for start, end, text in lines]
            client.set_transcript("day one/red.mp4", Transcript(cues=cues, name=name), gallery="talks")
    return url + "/?gallery=talks"


def test_passages_have_their_words_marked_and_the_transcript_moves_the_player(new_tab, talks):
    tab = new_tab(viewport={"width": 360, "height": 640})
    page, lines = tab.page, tab.page.locator("#cues button")
    page.goto(talks)
    expect(page.get_by_label("Someone says")).to_be_hidden()
    tab.button("Spoken words").click()
    page.keyboard.type("happy\n")
    expect(page.locator("#results-status")).to_contain_text("2 passages")
    assert sorted(tab.results.locator(".said").all_text_contents()) == [SECOND, FIRST]
    assert sorted(tab.results.locator("mark").all_text_contents()) == ["Happy", "happy"]
    assert tab.asked("said") == "happy" and faults(tab) == []

    video = tab.play("day one/red.mp4, 0:03–0:05")
    expect(lines).to_have_text(["0:01Come in.", f"0:03{FIRST}", f"0:07{SECOND}"])
    expect(lines.nth(1)).to_have_attribute("aria-current", "true")
    with page.expect_download() as download:
        tab.button("Download").click()
    with av.open(download.value.path()) as file:
        assert file.duration / av.time_base == 1.5
    lines.last.click()
    assert video.evaluate("v => v.currentTime") >= 7
    expect(lines.last).to_have_attribute("aria-current", "true")
    for key in ("Home", "Enter"):
        page.keyboard.press(key)
    assert video.evaluate("v => v.currentTime") < 7 and faults(tab) == []
    page.get_by_label("Which transcript").select_option("Dub")
    expect(lines).to_have_text(["0:01Entrez."])


def test_spoken_words_narrow_an_edit_and_say_when_there_are_none(tab, url, talks):
    page, notice = tab.page, tab.page.locator("#results-notice")
    page.goto(talks + "&edit=blue&said=come+in")
    assert tab.finished() == ["day one/red.mp4"]
    expect(tab.results.locator(".said")).to_have_text("Come in.")
    tab.results.get_by_title("Not this").click()
    expect(notice).to_contain_text("No clip is left")
    page.locator("#examples button").click()
    page.get_by_label("Someone says").fill("goodbye")
    page.keyboard.press("Enter")
    expect(notice).to_contain_text("Nobody says that")
    tab.button("Spoken words").click()
    expect(tab.results).to_have_count(2)
    with page.expect_response("**/transcripts/*"):
        tab.play("day one/blue.mp4")
    expect(page.locator("#transcript")).to_be_hidden()

    tab.provokes(422)
    page.goto(url + "/?gallery=default&edit=blue&said=hello")
    expect(notice).to_contain_text("This gallery has no spoken words")
    tab.button("Search without spoken words").click()
    assert tab.finished()[0] == "blue.mp4"

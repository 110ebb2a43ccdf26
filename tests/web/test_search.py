"""Searching, on an engine whose stages can be held up or broken."""

import re

import pytest
from PIL import Image
from playwright.sync_api import expect

from cascade.errors import ModelError
from cascade.queries import Query
from tests.support.roles import COLOURS, ColourModel

SEARCH = "/?gallery=default&source=red.mp4&edit=blue"
COUNT_MOVES = """
window.moves = 0;
const animate = Element.prototype.animate;
Element.prototype.animate = function (frames, options) {
  window.moves += "translate" in frames;
  return animate.call(this, frames, options);
};
"""


class Contrary(ColourModel):
    """Its reranker likes best what the embedder likes least, and its verifier accepts nothing."""

    async def score(self, text, source, candidates):
        return [0.6 - 0.5 * score for score in await super().score(text, source, candidates)]

    async def verify(self, source, edit, candidate):
        self._called("verify")
        return "no"


@pytest.fixture
def contrary(host):
    host.model.__class__ = Contrary
    yield
    host.model.__class__ = ColourModel


def answer(host, **query):
    return host.call(host.engine.search, Query(**{"video_id": "red.mp4", "edit": "blue", "top": 12, **query}))


@pytest.mark.parametrize("motion", ["no-preference", "reduce"])
def test_the_first_ranking_reorders_around_the_focus(new_tab, host, url, contrary, motion):
    final = [hit.id for hit in answer(host).results]
    tab = new_tab(reduced_motion=motion)
    tab.page.add_init_script(COUNT_MOVES)
    with host.holding("score"):
        tab.page.goto(url + SEARCH)
        expect(tab.page.locator("#results-status")).to_contain_text("First ranking")
        expect(tab.results.first).to_contain_text("blue.mp4")
        tab.button("Why this result: white.mp4").focus()
    assert tab.finished() == final and final[-1] == "blue.mp4"
    expect(tab.button("Why this result: white.mp4")).to_be_focused()
    assert (tab.page.evaluate("moves") > 0) == (motion == "no-preference")


def test_a_clip_that_falls_out_of_the_top_stays_while_it_has_the_focus(tab, host, url, contrary):
    with host.holding("score"):
        tab.page.goto(url + SEARCH + "&top=2")
        tab.button("Play blue.mp4").focus()
    assert tab.finished()[2:] == ["blue.mp4"]
    expect(tab.results.last).to_contain_text("No longer in the top 2")


def test_the_player_keeps_its_clip_when_the_ranking_changes(tab, host, url, contrary):
    with host.holding("score"):
        tab.page.goto(url + SEARCH)
        video = tab.play("blue.mp4")
        expect(tab.player).to_contain_text("1 of 7")
    expect(tab.player).to_contain_text("7 of 7")
    assert video.evaluate("v => v.src.includes('blue.mp4') && v.played.length")
    tab.page.mouse.click(2, 2)
    expect(tab.player).to_be_hidden()


def test_a_new_search_cancels_the_one_before(tab, host, url):
    with host.holding("score") as hold:
        tab.page.goto(url + SEARCH)
        tab.until(lambda: hold.started)
        tab.search("green")
        tab.until(lambda: hold.cancelled)
    assert tab.finished()[0] == "green.mp4"
    expect(tab.page.locator("#results-notice")).to_be_empty()


def test_filter_policy_and_range_are_in_the_link_and_the_history(tab, new_tab, host, url):
    page = tab.page
    tab.context.grant_permissions(["clipboard-read", "clipboard-write"])
    page.goto(url + "/?gallery=default")
    tab.button("Use as source: red.mp4").click()
    assert len(tab.finished()) == 7
    tab.open_advanced()
    page.locator("#filter").fill('{"year": {"$gte": 2026}}')
    page.locator("#policy").select_option("fast")
    page.get_by_label("Source from").fill("1.5")
    page.keyboard.press("Tab")
    with page.expect_request("**/search") as sent:
        tab.search("white & more")
    assert tab.finished() == ["white.mp4", "black.mp4"]
    assert re.search(r'name="start"\s+1\.5\s', sent.value.post_data)
    expect(page.locator("#results-status")).to_contain_text("by similarity")

    tab.button("Copy link").click()
    expect(tab.button("Link copied")).to_be_visible()
    other = new_tab()
    other.page.goto(page.evaluate("navigator.clipboard.readText()"))
    assert other.finished() == ["white.mp4", "black.mp4"]
    expect(other.page.locator("#options-set")).to_have_text("fast · part of the source")
    expect(other.page.locator("#chips")).to_have_text("year: from 2026")

    # The policy and the range were each applied at once.
    page.evaluate("history.go(-3)")
    expect(tab.results).to_have_count(7)
    expect(page.locator("#filter")).to_have_value("")
    page.go_back()
    expect(tab.videos.first).to_be_visible()
    page.evaluate("history.go(4)")
    expect(page.locator("#edit")).to_have_value("white & more")
    expect(tab.results).to_have_count(2)


def test_the_results_answer_the_form_and_name_what_they_answer(tab, url, clips):
    page, title = tab.page, tab.page.locator("#results-title")
    page.goto(url + "/?gallery=default&edit=red")
    tab.open_advanced()
    changes = {
        "green": lambda: (page.get_by_label("year from").fill("2021"), page.keyboard.press("Enter")),
        "blue": lambda: page.locator("#policy").select_option("fast"),
        "<b>white</b>": lambda: tab.button("Clear year: from 2021").click(),
    }
    for edit, change in changes.items():
        page.locator("#edit").fill(edit)
        expect(title).not_to_contain_text(edit)
        change()
        expect(title).to_have_text(f"Results for “{edit}”")
        assert tab.finished()[0].removesuffix(".mp4") in edit
    page.locator("#edit").clear()
    tab.drag("Search with this", clips["orange"])
    expect(title).to_have_text("Results for orange.mp4")
    assert "orange.mp4" not in tab.finished()


def test_a_source_that_is_too_long_and_a_reversed_range_are_put_in_the_pages_terms(tab, url, holiday):
    page, notice = tab.page, tab.page.locator("#results-notice")
    tab.provokes(422)
    page.goto(url + "/?gallery=long&source=holiday.mp4")
    expect(notice).to_have_text("The source is too longA search takes at most 10:00 of it.Choose a part")
    tab.drag("Search with this", holiday)
    tab.until(lambda: tab.asked("upload"))
    tab.button("Choose a part").click()
    page.keyboard.type("5")
    page.get_by_label("Source to").fill("2")
    page.keyboard.press("Enter")
    expect(page.get_by_text("“Source to” must come after “Source from”.")).to_be_visible()
    assert tab.asked("end") is None
    page.get_by_label("Source to").fill("7")
    page.keyboard.press("Enter")
    expect(page.locator("#results-title")).to_have_text("Results for holiday.mp4, 0:05–0:07")
    assert tab.finished()


def test_the_edit_waits_while_another_source_is_picked(tab, url):
    tab.page.goto(url + SEARCH)
    tab.button("Clear the source").click()
    tab.button("Use as source: green.mp4").click()
    assert tab.finished()[0] == "blue.mp4"
    assert tab.page.url.endswith("source=green.mp4&edit=blue")


def test_a_file_comes_back_with_the_history_and_is_asked_for_after_a_reload(tab, url, clips):
    tab.page.goto(url + "/?gallery=default")
    tab.choose("Choose a clip or photo", clips["red"])
    tab.search("blue")
    found = tab.finished()
    expect(tab.button("Copy link")).to_be_hidden()
    tab.button("Browse the gallery").click()
    tab.page.go_back()
    assert tab.finished() == found
    tab.page.reload()
    expect(tab.page.locator("#results-notice")).to_contain_text("A link cannot carry “red.mp4”")
    tab.choose("Choose the clip", clips["red"])
    assert tab.finished() == found


def test_a_photo_has_a_preview_and_one_that_the_browser_cannot_show_is_still_searched(tab, url, tmp_path):
    for ending in ("png", "tiff"):
        Image.new("RGB", (90, 120), COLOURS["orange"]).save(tmp_path / f"photo.{ending}")
    tab.page.goto(url + "/?gallery=default")
    tab.choose("Choose a clip or photo", tmp_path / "photo.png")
    assert tab.has_pictures(tab.page.locator("#source"))
    expect(tab.page.get_by_alt_text("photo.png")).to_be_visible()
    tab.drag("Search with this", tmp_path / "photo.tiff")
    expect(tab.page.locator("#source")).to_contain_text("No preview")
    tab.search("")
    assert tab.finished()[0] == "orange.mp4"


def test_why_shows_the_route_gates_description_verdicts_ranks_and_frames(tab, host, url):
    expected = answer(host)
    with host.holding("verify"):
        tab.page.goto(url + SEARCH)
        expect(tab.page.locator("#results-status")).to_contain_text("Reranked")
        tab.button("Why this result: blue.mp4").click()
        expect(tab.why).to_contain_text("Number 1 so far")
    expect(tab.why).to_contain_text("Number 1, because the verifier agreed")
    expect(tab.why.locator(".step h4")).to_have_text(["Embedding", "Description", "Reranking", "Verification"])
    expect(tab.why.locator("blockquote")).to_have_text(expected.trace.description)
    expect(tab.why.locator(".verdicts li")).to_have_text(["Verifiedblue.mp4"])
    expect(tab.why.locator(".ranks strong")).to_have_text(["#1", "#1", "#1"])
    rows = [
        re.search(r"(Yes|No).*: ([\d.]+) \(yes if \D+([\d.]+)", row)
        for row in tab.why.locator(".gate").all_text_contents()
    ]
    shown = sorted((row[1] == "Yes", float(row[2]), float(row[3])) for row in rows)
    assert shown == sorted((gate.holds, round(gate.value, 2), gate.threshold) for gate in expected.trace.gates)

    with tab.page.expect_response("**/frames?id=blue.mp4&stage=verify") as sent:
        tab.button("Verification").click()
    expect(tab.page.locator("#frames")).to_have_attribute("aria-busy", "false")
    images = tab.why.locator(".strip").last.locator("img").evaluate_all("all => all.map((img) => img.src)")
    assert images == [frame["image"] for frame in sent.value.json()["frames"]]
    tab.page.keyboard.press("Escape")
    expect(tab.button("Why this result: blue.mp4")).to_be_focused()


def test_why_tells_a_late_description_and_why_stages_were_skipped(tab, url):
    steps = tab.why.locator(".step-title")
    tab.page.goto(url + SEARCH + "+or+purple+with+so+many+words+that+it+is+not+terse")
    tab.finished()
    tab.results.first.get_by_title("Why this result").click()
    names = ["Embedding", "Reranking", "Description", "Reranking", "Verification"]
    expect(steps).to_have_text([f"{name}Ran" for name in names])

    tab.page.goto(url + "/?gallery=default&edit=blue&policy=fast")
    tab.button("Why this result: blue.mp4").click()
    expect(tab.why.locator(".skipped p")).to_have_text(
        ["The fast policy did not call for it.", "This needs a source clip.", "This needs a source clip."]
    )


def test_rejections_and_a_describer_or_verifier_that_is_down_are_told(tab, url, contrary, failing):
    notice, facts = tab.page.locator("#results-notice"), tab.results.locator(".facts")
    tab.page.goto(url + SEARCH)
    expect(facts.first).to_have_text("Failed the check")
    tab.results.first.get_by_title("Why this result").click()
    expect(tab.why).to_contain_text("None got a yes, so the order stands.")
    expect(tab.why.locator(".verdicts li").first).to_contain_text("Rejected")
    tab.button("Close").click()

    failing["describe"] = ModelError("the describer is down")
    failing["verify"] = ModelError("the verifier is down")
    tab.search("green")
    expect(notice).to_contain_text(re.compile("Description: .*describer is down.*Verification: .*verifier is down"))
    expect(facts.first).to_be_empty()
    tab.results.first.get_by_title("Why this result").click()
    expect(tab.why.locator(".step.failed h4")).to_contain_text(["Description", "Verification"])


def test_a_degraded_search_keeps_its_order_and_can_be_repeated(tab, url, failing):
    failing["score"] = ModelError("the reranker is down")
    tab.page.goto(url + SEARCH)
    assert len(tab.finished()) == 7
    expect(tab.page.locator("#results-notice")).to_contain_text(re.compile("Reranking: .*the reranker is down"))
    tab.button("Why this result: blue.mp4").click()
    expect(tab.why.locator(".step.failed")).to_contain_text("the reranker is down")
    expect(tab.why.locator(".step").last).to_contain_text("An earlier stage did not finish")
    tab.button("Close").click()
    failing.clear()
    tab.button("Try again").click()
    expect(tab.page.locator("#results-status")).to_contain_text("reranked and checked")


def test_failures_and_empty_answers_say_what_to_do(tab, url, failing):
    page, notice = tab.page, tab.page.locator("#results-notice")
    tab.provokes(503, 422, 404, "ERR_INTERNET_DISCONNECTED")
    failing["embed_query"] = ModelError("the embedder is down")
    page.goto(url + SEARCH)
    expect(notice).to_contain_text(re.compile("The embedder is down.*then try again"))
    failing.clear()
    tab.context.set_offline(True)
    tab.button("Try again").click()
    expect(notice).to_contain_text("Check that the server is running")
    tab.context.set_offline(False)
    tab.button("Try again").click()
    assert len(tab.finished()) == 7

    tab.open_advanced()
    page.locator("#filter").fill("year=1")
    assert "Write a JSON object" in page.locator("#filter").evaluate("field => field.validationMessage")
    page.locator("#filter").fill('{"year": {"$near": 1}}')
    tab.button("Search").click()
    expect(notice).to_contain_text("unknown operator '$near'")
    page.locator("#filter").fill('{"yaer": {"$ne": 1}}')
    tab.button("Search").click()
    expect(notice).to_contain_text(re.compile("Check this search.*yaer"))
    page.locator("#filter").fill('{"year": 1}')
    tab.button("Search").click()
    tab.button("Search without the filter").click()
    expect(tab.results).to_have_count(7)

    page.goto(url + "/?gallery=default&source=gone.mp4")
    expect(notice).to_contain_text(re.compile("gone.mp4.*Browse the gallery"))
    page.goto(url + "/?gallery=absent")
    expect(page.get_by_text("There is no gallery named “absent”")).to_be_visible()
    tab.button("Open default").click()
    expect(tab.videos).to_have_count(8)

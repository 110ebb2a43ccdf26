"""How hits are shown: grouped, folded, a page at a time and in plain words."""

import base64
import io
import re

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect

from cascade.errors import ModelError
from cascade.queries import Query
from cascade.settings import Settings
from covrage.messages import ServerInfo
from tests.support.roles import COLOURS
from tests.support.videos import number_of, repeat_video, write_video
from tests.web.faults import faults

CALLER = {"needs_key": False, "scope": "read", "fetches": False}


def test_the_hits_of_one_video_share_a_card_and_copies_are_folded(tab, url, archive):
    tab.page.goto(url + "/?gallery=archive&edit=green")
    names = tab.finished()
    assert names[0] == "trips/2023/Lake.mp4" and len(names) == 4
    expect(tab.results.first).to_contain_text("+1 copy")
    reel = tab.results.filter(has_text="reel.mp4")
    expect(reel).to_contain_text(f"{len(archive)} moments")
    expect(reel.locator(".rest")).to_have_text(f"+{len(archive) - 3}")

    tab.page.get_by_label("Group by video").uncheck()
    expect(reel).to_have_count(len(archive))
    ranks = tab.results.evaluate_all("all => all.map((card) => Number(card.dataset.rank))")
    assert ranks == list(range(1, len(archive) + 4))
    tab.play(names[0])
    expect(tab.player).to_contain_text("Also stored as work/lake copy.mp4")
    tab.close_player()
    expect(tab.button(f"Play {names[0]}")).to_be_focused()


def test_more_results_load_on_demand_and_a_failure_loses_none(tab, host, url, failing):
    whole = [hit.id for hit in host.call(host.engine.search, Query(edit="blue")).results]
    more = tab.button("Show more results")
    tab.page.goto(url + "/?gallery=default&edit=blue&top=3")
    assert tab.finished() == whole[:3]
    tab.provokes(503)
    failing["embed_query"] = ModelError("the embedder is down")
    more.click()
    expect(tab.page.locator("#more-notice")).to_contain_text("embedder is down")
    failing.clear()
    more.click()
    expect(tab.button(f"Play {whole[3]}")).to_be_focused()
    more.click()
    expect(tab.results.locator("h3")).to_have_text(whole)
    expect(more).to_be_hidden()
    expect(tab.page.locator("#results-status")).to_contain_text("8 clips")
    tab.button(f"Why this result: {whole[-1]}").click()
    expect(tab.why).to_contain_text("Number 8")


def test_more_results_add_cards_past_one_videos_moments_and_stay_after_a_reload(tab, url, holiday):
    page = tab.page
    page.goto(url + "/?gallery=long&edit=white&top=1")
    assert tab.finished() == ["holiday.mp4"]
    tab.button("Show more results").click()
    expect(tab.results).to_have_count(2)
    expect(tab.results.last.locator(".poster")).to_be_focused()
    grouped = tab.results.all_text_contents()
    assert int(re.search(r"(\d+) moments", grouped[0])[1]) > 11
    page.reload()
    expect(tab.results).to_have_text(grouped)
    page.get_by_label("Group by video").uncheck()
    apart = tab.finished()
    page.reload()
    assert tab.finished() == apart and len(apart) > 12
    tab.search("green")
    expect(tab.results.locator("h3")).to_have_text(["green.mp4"])


def test_without_a_measured_scale_a_card_claims_only_what_was_verified(tab, url):
    facts, note = tab.results.locator(".facts"), tab.page.get_by_text("whether or not they match")
    tab.page.goto(url + "/?gallery=default&edit=blue+or+green&top=3")
    tab.finished()
    expect(facts).to_have_text([""] * 3)
    expect(note).to_be_visible()
    tab.page.goto(url + "/?gallery=default&source=red.mp4&edit=blue&top=3")
    expect(facts).to_have_text(["Verified match", "", ""])
    expect(note).to_be_hidden()
    tab.button("Why this result: blue.mp4").click()
    expect(tab.why).to_contain_text(re.compile(r"Similarity 0\.\d+.*Relevance [01]\.\d+"))
    tab.page.goto(url + "/?gallery=default&edit=a+wedding&top=2")
    expect(tab.page.locator("#results-notice")).to_contain_text("Nothing matches well")
    expect(facts).to_have_text(["Weak match"] * 2)
    assert faults(tab) == []


def test_on_a_measured_scale_a_cards_words_come_from_its_own_relevance(tab, host):
    facts, notice = tab.results.locator(".facts"), tab.page.locator("#results-notice")
    note = tab.page.get_by_text("whether or not they match")

    def look(edit, *scores):
        async def score(text, source, candidates):
            return [*scores, *[0.01] * len(candidates)][: len(candidates)]

        host.model.score = score
        try:
            tab.search(edit)
            tab.finished()
        finally:
            del host.model.score
        return tab.results.first.evaluate(
            "card => [getComputedStyle(card).boxShadow, getComputedStyle(card.querySelector('img')).filter]"
        )

    # Only the API has this profile, so the colour models still answer.
    with host.serve(profile="cpu") as url:
        tab.page.goto(url + "/?gallery=default&top=4")
        highlight, fading = look("blue", 0.96, 0.81, 0.51, 0.5)
        expect(facts).to_have_text(["Strong match", "Fair match", "Possible match", "Weak match"])
        expect(notice).to_be_empty()
        expect(note).to_be_hidden()
        assert highlight != "none" and fading == "none"
        # Most edits whose result is absent from a large gallery still find something above the lowest band.
        plain, _ = look("white", 0.95, 0.6)
        expect(note).to_be_visible()
        assert plain != highlight
        highlight, fading = look("green", 0.14, 0.13)
        expect(facts).to_have_text(["Weak match"] * 4)
        expect(notice).to_contain_text("Nothing matches well")
        assert highlight == "none" and fading != "none"
        tab.page.close()


@pytest.mark.parametrize(
    "other",
    [
        {"profile": "lite"},
        {"remote": {"reranker": {"url": "http://127.0.0.1/v1", "model": "big"}}},
        {"service": {"family": "tests.support.roles"}},
    ],
)
def test_no_other_reranker_has_a_measured_scale(other):
    assert ServerInfo.of(Settings(**{"profile": "cpu", **other}), **CALLER).relevance_bands == []


@pytest.mark.parametrize("name", ["still.png", "remuxed.mkv"])
def test_the_sources_own_clip_is_marked_and_does_not_lead_an_edit(tab, url, clips, tmp_path, name):
    if name.endswith(".png"):
        Image.new("RGB", (128, 72), COLOURS["red"]).save(tmp_path / name)
    else:
        repeat_video(clips["red"], tmp_path / name, 1, rate=2)
    tab.page.goto(url + "/?gallery=default&edit=a+wedding")
    tab.finished()
    tab.choose("Choose a clip or photo", tmp_path / name)
    expect(tab.results.last).to_contain_text(re.compile("red.mp4.*The source’s own clip", re.DOTALL))
    expect(tab.results.first).to_have_attribute("data-rank", "1")
    expect(tab.results.last.locator(".match")).to_have_count(0)
    # With no edit, it is what the user is looking for.
    tab.search("")
    assert tab.finished()[0] == "red.mp4"


def test_pointing_dragging_and_the_arrow_keys_scrub_through_a_cards_frames(new_tab, host, url, tmp_path):
    host.call(host.engine.add, write_video(tmp_path / "count.mp4", 100), "count.mp4", gallery="counting")
    tab = new_tab(has_touch=True)
    page, poster = tab.page, tab.button("Play count.mp4")
    page.goto(url + "/?gallery=counting")

    def shown():
        jpeg = base64.b64decode(poster.locator(".frame").get_attribute("src").partition(",")[2])
        return number_of(np.asarray(Image.open(io.BytesIO(jpeg))))

    box = poster.bounding_box()
    left, right, y = box["x"] + 3, box["x"] + box["width"] - 3, box["y"] + box["height"] / 2
    page.mouse.move(left, y)
    first = shown()
    page.mouse.move(right, y)
    tab.until(lambda: shown() > 70)
    assert first < 30
    page.mouse.move(0, 0)
    expect(poster.locator(".frame")).to_have_count(0)

    poster.press("ArrowRight")
    assert shown() == first
    poster.press("ArrowRight")
    assert shown() > first
    poster.blur()

    session = tab.context.new_cdp_session(page)
    for kind, x in [("touchStart", left), ("touchMove", left + 60), ("touchMove", right)]:
        session.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": [{"x": x, "y": y}]})
    tab.until(lambda: shown() > 70)
    session.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
    expect(poster.locator(".frame")).to_have_count(0)
    expect(tab.player).to_be_hidden()
    assert sum("/frames?" in url for url in tab.urls) == 1

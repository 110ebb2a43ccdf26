"""How hits are shown: grouped, folded, a page at a time and in plain words."""

import re

from playwright.sync_api import expect

from cascade.errors import ModelError
from cascade.queries import Query
from tests.web.faults import faults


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


def test_a_card_has_one_measure_in_words_and_the_figures_are_under_why(tab, url):
    facts = tab.results.locator(".facts")
    tab.page.goto(url + "/?gallery=default&edit=blue+or+green&top=3")
    tab.finished()
    expect(facts).to_have_text(["Best match", "Close match", "Distant match"])
    tab.page.goto(url + "/?gallery=default&source=red.mp4&edit=blue")
    expect(facts.first).to_have_text("Verified match")
    tab.button("Why this result: blue.mp4").click()
    expect(tab.why).to_contain_text(re.compile(r"Similarity 0\.\d+.*Relevance [01]\.\d+"))


def test_a_weak_match_looks_like_one(tab, url):
    def look():
        tab.finished()
        return tab.results.first.evaluate(
            "card => [getComputedStyle(card).boxShadow, getComputedStyle(card.querySelector('img')).filter]"
        )

    tab.page.goto(url + "/?gallery=default&edit=a+wedding&top=2")
    highlight, fading = look()
    assert highlight == "none" and fading != "none"
    expect(tab.page.locator("#results-notice")).to_contain_text("There may be no good match")
    expect(tab.results.locator(".facts")).to_have_text(["Weak match"] * 2)
    assert faults(tab) == []
    tab.search("blue")
    highlight, fading = look()
    assert highlight != "none" and fading == "none"
    expect(tab.page.locator("#results-notice")).to_be_empty()

"""Steering a search with its own hits, and leaning toward the source or the edit."""

from playwright.sync_api import expect

from cascade.queries import Query
from tests.web.faults import faults


def answer(host, **query):
    return [hit.id for hit in host.call(host.engine.search, Query(top=12, **query)).results]


def test_more_like_this_and_not_this_are_chips_that_live_in_the_link(new_tab, host, url):
    tab = new_tab(viewport={"width": 360, "height": 640}, color_scheme="dark")
    page, names, chips = tab.page, tab.results.locator("h3"), tab.page.locator("#examples li")
    page.goto(url + "/?gallery=default&edit=blue")
    tab.finished()
    tab.button("More like this: orange.mp4").press("Enter")
    expect(page.locator("#results-title")).to_be_focused()
    tab.finished()
    tab.button("Not this: purple.mp4").click()
    steered = answer(host, edit="blue", like=["orange.mp4"], unlike=["purple.mp4"])
    expect(names).to_have_text(steered)
    assert len(steered) == 6 and page.url.endswith("edit=blue&like=orange.mp4&unlike=purple.mp4")
    page.reload()
    expect(chips).to_have_text(["More like orange.mp4", "Not purple.mp4"])
    assert tab.finished() == steered and faults(tab) == []

    tab.search("")
    expect(names).to_have_text(answer(host, like=["orange.mp4"], unlike=["purple.mp4"]))
    # What is not wanted is no search on its own.
    tab.button("Clear More like orange.mp4").click()
    expect(tab.videos).to_have_count(8)
    expect(chips).to_have_count(0)
    page.go_back()
    tab.button("Clear Not purple.mp4").click()
    expect(names).to_have_text(answer(host, like=["orange.mp4"]))
    tab.button("Use as source: green.mp4").click()
    expect(chips).to_have_count(0)


def test_a_control_leans_toward_the_source_or_the_edit(tab, host, url):
    page, names = tab.page, tab.results.locator("h3")
    lean = page.get_by_label("Lean toward the source or the edit")
    page.goto(url + "/?gallery=default&source=red.mp4")
    tab.finished()
    expect(lean).to_be_hidden()
    tab.search("blue")
    assert tab.finished()[0] == "blue.mp4"
    lean.press("Home")
    toward_source = answer(host, video_id="red.mp4", edit="blue", source_weight=1)
    expect(names).to_have_text(toward_source)
    assert toward_source[0] != "blue.mp4"
    lean.press("ArrowRight")
    assert tab.asked("source_weight") == "0.9"
    page.reload()
    expect(lean).to_have_attribute("aria-valuetext", "Source 90%, edit 10%")
    lean.press("End")
    assert tab.asked("source_weight") == "0" and tab.finished()[0] == "blue.mp4"
    page.go_back()
    expect(lean).to_have_attribute("aria-valuetext", "Balanced")

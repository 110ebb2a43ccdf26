"""The keyboard, a phone's width, both colour schemes, axe, and the check that guards every test."""

import pytest
from playwright.sync_api import expect

from tests.web.faults import faults

SEARCH = "/?gallery=default&source=red.mp4&edit=blue"
PHONE = {"width": 360, "height": 640}


def tab_to(tab, control):
    for _ in range(60):
        tab.page.keyboard.press("Tab")
        if control.evaluate("node => node === document.activeElement"):
            return
    pytest.fail("the Tab key does not reach it")


def test_the_keyboard_alone_picks_searches_plays_and_explains(tab, url):
    page, keys = tab.page, tab.page.keyboard
    page.goto(url)
    expect(tab.videos).to_have_count(8)
    tab_to(tab, tab.button("Use as source: black.mp4"))
    assert page.evaluate("getComputedStyle(document.activeElement).outlineStyle") == "solid"
    keys.press("Enter")
    keys.type("green\n")
    assert tab.finished()[0] == "green.mp4"
    tab_to(tab, tab.button("Play green.mp4"))
    keys.press("Enter")
    tab.playing()
    keys.press("Escape")
    expect(tab.button("Play green.mp4")).to_be_focused()
    tab_to(tab, tab.button("Why this result: green.mp4"))
    keys.press("Enter")
    tab_to(tab, tab.button("Reranking"))
    keys.press("Space")
    expect(tab.button("Reranking")).to_have_attribute("aria-pressed", "true")


@pytest.mark.parametrize(("scheme", "viewport"), [("light", PHONE), ("dark", {"width": 1280, "height": 720})])
def test_axe_finds_nothing_serious_and_nothing_overflows(new_tab, url, archive, scheme, viewport):
    tab = new_tab(viewport=viewport, color_scheme=scheme)
    page = tab.page
    page.goto(url + '/?gallery=archive&folder=trips&filter={"camera":"front"}')
    expect(tab.videos).to_have_count(2)
    tab.button("Add videos").click()
    tab.open_advanced()
    expect(page.get_by_label("day from")).to_be_visible()
    assert faults(tab) == []
    assert page.evaluate("getComputedStyle(document.body).backgroundColor.match(/\\d+/)[0] < 128") == (scheme == "dark")

    page.goto(url + "/?gallery=archive&source=trips/dusk.mp4&edit=blue&top=6")
    tab.finished()
    assert faults(tab) == []
    tab.results.first.locator(".poster").first.click()
    tab.playing()
    assert faults(tab) == []
    tab.button("Why this result").click()
    expect(tab.why.locator(".strip")).to_have_count(2)
    assert faults(tab) == []

    page.locator("#why-title").evaluate("title => title.after(new Image(9, 9))")
    assert "image-alt" in [name for name, _ in faults(tab)]


def test_a_phone_shows_the_first_result_whole(new_tab, url):
    tab = new_tab(viewport=PHONE)
    tab.page.goto(url + SEARCH)
    tab.finished()
    expect(tab.results.first).to_be_in_viewport(ratio=1)


def test_a_breach_of_the_content_security_policy_would_fail_a_test(tab, url):
    tab.page.goto(url)
    tab.page.evaluate("document.body.setAttribute('style', 'color: red')")
    tab.until(lambda: any(error.startswith("CSP style-src") for error in tab.unexpected_errors()))
    tab.page.close()
    tab.errors.clear()

"""The keyboard, a phone's width, both colour schemes, and the check that guards every test."""

import pytest
from playwright.sync_api import expect

SEARCH = "/?gallery=default&source=red.mp4&edit=blue"
# WCAG's ratio for every visible text, against the first opaque background behind it.
FAINT_TEXTS = """() => {
  const channels = (colour) => colour.match(/[\\d.]+/g).map(Number);
  const linear = (c) => (c <= 10 ? c / 255 / 12.92 : ((c / 255 + 0.055) / 1.055) ** 2.4);
  const light = ([r, g, b]) => 0.2126 * linear(r) + 0.7152 * linear(g) + 0.0722 * linear(b) + 0.05;
  const behind = (node) => {
    const colour = channels(getComputedStyle(node).backgroundColor);
    return colour.length === 3 ? colour : behind(node.parentElement);
  };
  const hasText = (node) => [...node.childNodes].some((child) => child.nodeType === 3 && child.data.trim());
  return [...document.body.querySelectorAll("*")].filter((node) => node.checkVisibility() && hasText(node))
    .filter((node) => {
      const ratio = light(channels(getComputedStyle(node).color)) / light(behind(node));
      return Math.max(ratio, 1 / ratio) < 4.5;
    }).map((node) => node.textContent);
}"""
OVERFLOWS = "all => all.filter((node) => node.scrollWidth > node.clientWidth).map((node) => node.id || node.tagName)"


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
    tab.until(lambda: page.locator("video:focus").evaluate("v => v.currentTime > 0"))
    tab_to(tab, tab.button("Why this result: green.mp4"))
    keys.press("Enter")
    tab_to(tab, tab.button("Reranking"))
    keys.press("Space")
    expect(tab.button("Reranking")).to_have_attribute("aria-pressed", "true")


@pytest.mark.parametrize(("scheme", "is_dark"), [("light", False), ("dark", True)])
def test_it_fits_a_phone_with_readable_contrast_and_named_controls(new_tab, url, scheme, is_dark):
    tab = new_tab(viewport={"width": 360, "height": 740}, color_scheme=scheme)
    page = tab.page
    page.goto(url + SEARCH)
    tab.finished()
    tab.button("Add videos").click()
    page.get_by_text("Filter and policy").click()
    controls = [line.strip() for line in page.locator("body").aria_snapshot().splitlines()]
    kinds = ("- button", "- textbox", "- combobox", "- spinbutton")
    assert [line for line in controls if line.startswith(kinds) and '"' not in line] == []
    tab.button("Why this result: blue.mp4").click()
    expect(tab.why.locator(".strip")).to_have_count(2)
    assert page.locator("html, .panel, .card, #why-body").evaluate_all(OVERFLOWS) == []
    assert page.evaluate(FAINT_TEXTS) == []
    assert page.evaluate("getComputedStyle(document.body).backgroundColor.match(/\\d+/)[0] < 128") == is_dark


def test_a_breach_of_the_content_security_policy_would_fail_a_test(tab, url):
    tab.page.goto(url)
    tab.page.evaluate("document.body.setAttribute('style', 'color: red')")
    tab.until(lambda: any(error.startswith("CSP style-src") for error in tab.unexpected_errors()))
    tab.page.close()
    tab.errors.clear()

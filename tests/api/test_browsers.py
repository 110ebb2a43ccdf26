"""An application's page on another origin, and the API's reference, in Chromium."""

import pytest
from playwright.sync_api import expect

from covrage.blocking import Client
from tests.api.sites import site_on
from tests.support.browser import Tab, chromium

KEY = "application-key-0123456789"
# Each gives what the page can see, or null.
SHOW = """([tag, src]) => new Promise((done) => {
    const it = Object.assign(document.createElement(tag), { src, onerror: () => done(null) });
    it.onload = it.onloadeddata = () => done(it.naturalWidth ?? it.videoWidth);
})"""
SEARCH = """async ([url, key]) => {
    const headers = { Authorization: `Bearer ${key}`, "Content-Type": "application/json" };
    const request = { method: "POST", headers, body: '{"edit": "red"}' };
    const answer = await fetch(`${url}/v1/galleries/default/search`, request).catch(() => null);
    return answer && [answer.status, answer.headers.has("x-request-id"), (await answer.json()).results?.[0].id];
}"""


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture(scope="module")
def pages(browser):
    """On two more origins."""
    with site_on() as listed, site_on() as other:
        tabs = [Tab(browser).page for _ in range(2)]
        for site, page in zip((listed, other), tabs, strict=True):
            site.pages["/"] = 200, {"Content-Type": "text/html"}, b"<!doctype html><title>An application</title>"
            page.goto(site.url)
        yield tabs


def test_a_listed_origin_may_call_and_any_may_show_a_signed_link(host, pages):
    listed, other = pages
    with host.serve(api={"read_keys": [KEY], "origins": [listed.url]}) as url, Client(url, KEY) as client:
        assert listed.evaluate(SEARCH, [url, KEY]) == [200, True, "red.mp4"]
        assert listed.evaluate(SEARCH, [url, "wrong"]) == [401, True, None]
        assert other.evaluate(SEARCH, [url, KEY]) is None
        [link] = client.links(["red.mp4"]).links
        for tag, source in (("img", link.thumbnail), ("video", link.clip), ("video", link.media)):
            assert other.evaluate(SHOW, [tag, source]) > 0
            assert listed.evaluate(SHOW, [tag, source.partition("&signature")[0]]) is None


def test_without_keys_only_a_listed_origin_sees_anything(host, url, pages):
    def seen(page, url):
        with Client(url) as client:
            thumbnail = client.links(["red.mp4"]).links[0].thumbnail
        return bool(page.evaluate(SEARCH, [url, ""])), bool(page.evaluate(SHOW, ["img", thumbnail]))

    assert seen(pages[0], url) == (False, False)
    with host.serve(api={"origins": [pages[0].url]}) as open_url:
        assert [seen(page, open_url) for page in pages] == [(True, True), (False, False)]


def test_the_reference_tries_a_route_with_nothing_from_elsewhere(host, browser):
    with host.serve(api={"read_keys": [KEY]}) as url:
        tab = Tab(browser)
        tab.page.goto(f"{url}/docs")
        tab.button("Authorize").click()
        tab.page.locator("#auth-bearer-value").fill(KEY)
        tab.page.locator("#auth-bearer-value").press("Enter")
        tab.page.locator(".close-modal").click()
        route = tab.page.locator("#operations-search-search")
        route.locator(".opblock-summary-path").click()
        route.locator("textarea").fill('{"edit": "red", "top": 1}')
        route.get_by_role("button", name="Execute").click()
        expect(route.locator(".live-responses-table")).to_contain_text("red.mp4")
        assert tab.errors == []
        assert [it for it in tab.urls if not it.startswith((f"{url}/", "data:", "blob:"))] == []

"""The web page in a real Chromium, and what a user does on it."""

import re
import time
from contextlib import contextmanager

from playwright.sync_api import expect, sync_playwright

from tests.support.components import missing
from tests.support.install_chromium import find

SECONDS = 120
# Left to itself, Chromium calls its maker's servers.
_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
_REPORT_VIOLATIONS = "addEventListener('securitypolicyviolation', (e) => console.error('CSP', e.violatedDirective))"


@contextmanager
def chromium():
    expect.set_options(timeout=SECONDS * 1000)
    with sync_playwright() as playwright:
        if not (path := find(playwright)):
            missing("there is no Chromium: run `python -m tests.support.install_chromium`")
        with playwright.chromium.launch(executable_path=path, args=_FLAGS) as browser:
            yield browser


class Tab:
    """One page in a browser profile of its own. It notes every console error and request."""

    def __init__(self, browser, **options):
        self.context = browser.new_context(**{"reduced_motion": "reduce", **options})
        self.context.set_default_timeout(SECONDS * 1000)
        self.context.add_init_script(_REPORT_VIOLATIONS)
        self.page = page = self.context.new_page()
        self.errors, self.urls = [], []
        page.on("console", lambda message: message.type == "error" and self.errors.append(message.text))
        page.on("pageerror", lambda error: self.errors.append(str(error)))
        page.on("request", lambda request: self.urls.append(request.url))
        self._provoked = []
        self.results = page.locator("#results-list .card")
        self.videos = page.locator("#browse-list .card")
        self.player = page.locator("#viewer")
        self.why = page.get_by_role("dialog", name="Why this result")

    def provokes(self, *failures):
        """Chromium logs each failed request as an error. A test names the statuses or network errors it causes."""
        self._provoked += [rf"Failed to load resource: .*\b{failure}\b" for failure in failures]

    def unexpected_errors(self):
        return [error for error in self.errors if not any(re.match(known, error) for known in self._provoked)]

    def button(self, name):
        return self.page.get_by_role("button", name=name, exact=True)

    def until(self, condition):
        deadline = time.monotonic() + SECONDS
        while not (value := condition()):
            assert time.monotonic() < deadline, "it did not happen in time"
            self.page.wait_for_timeout(20)
        return value

    def enter_key(self, key):
        self.page.get_by_label("API key").fill(key)
        self.button("Continue").click()

    def choose(self, opener, *paths):
        with self.page.expect_file_chooser() as choosing:
            self.page.get_by_role("button", name=opener).click()
        choosing.value.set_files(paths)

    def drag(self, target, *paths, drop=True):
        """Drags files or folders from the desktop to the part of the page that says `target`."""
        session = self.context.new_cdp_session(self.page)
        data = {"items": [], "files": [str(path) for path in paths], "dragOperationsMask": 1}
        session.send("Input.dispatchDragEvent", {"type": "dragEnter", "x": 5, "y": 5, "data": data})
        zone = self.page.locator("#drop").get_by_text(target)
        expect(zone).to_be_visible()
        box = zone.bounding_box()
        for kind in ["dragOver", "dragOver", *["drop"] * drop]:
            session.send("Input.dispatchDragEvent", {"type": kind, "x": box["x"], "y": box["y"], "data": data})

    def search(self, edit):
        self.page.locator("#edit").fill(edit)
        self.page.locator("#edit").press("Enter")

    def finished(self):
        """The results' names, once they are final."""
        expect(self.page.locator("#results-status")).to_have_text(re.compile(r"^\d+ clips? in "))
        return self.results.locator("h3").all_text_contents()

    def play(self, name):
        """Opens a clip in the player, and gives the video element once it has shown a picture and its time runs."""
        self.button(f"Play {name}").click()
        return self.playing()

    def playing(self):
        video = self.player.locator("video")
        self.until(
            lambda: video.evaluate("v => v.videoWidth > 0 && v.played.length && v.played.end(0) > v.played.start(0)")
        )
        return video

    def close_player(self):
        self.button("Close the player").click()

    def open_advanced(self):
        self.button("Filters").click()
        self.page.get_by_text("Advanced").click()

    def asked(self, field):
        """A field of the page's link."""
        return self.page.evaluate("field => new URLSearchParams(location.search).get(field)", field)

    def has_pictures(self, part):
        pictures = part.locator("img")
        self.until(lambda: pictures.evaluate_all("all => all.length && all.every((img) => img.complete)"))
        return pictures.evaluate_all("all => all.every((img) => img.naturalWidth > 0)")

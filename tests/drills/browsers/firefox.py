"""A headless Firefox that reaches only loopback, and what a user does in it."""

import importlib
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tests.drills.harness.run import PATIENCE_SECONDS
from tests.support.install_firefox import install

_SWITCHED_OFF = [
    "app.normandy.enabled",
    "app.update.auto",
    "browser.newtabpage.enabled",
    "browser.region.update.enabled",
    "browser.safebrowsing.blockedURIs.enabled",
    "browser.safebrowsing.downloads.enabled",
    "browser.safebrowsing.malware.enabled",
    "browser.safebrowsing.phishing.enabled",
    "browser.search.update",
    "datareporting.healthreport.uploadEnabled",
    "datareporting.policy.dataSubmissionEnabled",
    "datareporting.usage.uploadEnabled",
    "dom.push.connection.enabled",
    "extensions.getAddons.cache.enabled",
    "extensions.systemAddon.update.enabled",
    "extensions.update.enabled",
    "media.gmp-manager.updateEnabled",
    "network.captive-portal-service.enabled",
    "network.connectivity-service.enabled",
    "toolkit.telemetry.enabled",
    "browser.download.alwaysOpenPanel",
]
# Whatever else would call its maker's servers cannot look their names up.
_NO_NAMES = {"network.dns.disabled": True, "network.trr.mode": 5, "network.proxy.type": 0}
_NOTE_ERRORS = """window.errors = [];
for (const name of ["error", "unhandledrejection", "securitypolicyviolation"])
  addEventListener(name, (event) => errors.push(String(event.message ?? event.reason ?? event.violatedDirective)));"""


class Firefox:
    def __init__(self, driver: Any, downloads: Path) -> None:
        self.driver, self._downloads = driver, downloads
        self._errors: list[str] = []
        stale = importlib.import_module("selenium.common").StaleElementReferenceException
        waits = importlib.import_module("selenium.webdriver.support.wait")
        self._wait = waits.WebDriverWait(driver, PATIENCE_SECONDS, 0.2, [stale])

    def open(self, url: str) -> None:
        self._errors = self.errors()
        self.driver.get(url)
        self.driver.execute_script(_NOTE_ERRORS)

    def errors(self) -> list[str]:
        """The exceptions and breaches of the content security policy on every page so far."""
        return [*self._errors, *self.driver.execute_script("return window.errors ?? []")]

    def until(self, condition: Callable[[], Any], what: str) -> Any:
        return self._wait.until(lambda _: condition(), f"waited for {what}")

    def all(self, selector: str) -> list[Any]:
        return list(self.driver.find_elements("css selector", selector))

    def texts(self, selector: str) -> list[str]:
        script = "return [...document.querySelectorAll(arguments[0])].map((node) => node.textContent)"
        return list(self.driver.execute_script(script, selector))

    def one(self, selector: str) -> Any:
        """Waits for the first such element to be shown."""
        return self.until(lambda: next((it for it in self.all(selector) if it.is_displayed()), None), selector)

    def click(self, selector: str) -> None:
        self.until(lambda: self.one(selector).click() or True, selector)

    def type(self, selector: str, text: str) -> None:
        """Selects what the field holds, types over it, and presses Enter."""
        field = self.one(selector)
        # The Control key stays down until its call ends.
        field.send_keys("\ue009a")
        field.send_keys(text, "\ue007")

    def says(self, selector: str, words: str) -> None:
        self.until(lambda: any(words in text for text in self.texts(selector)), f"{words!r} in {selector}")

    def download(self, selector: str, count: int = 1) -> list[Path]:
        """Clicks, and returns the files that arrive."""
        before = set(self._downloads.iterdir())
        self.click(selector)

        def arrived() -> list[Path]:
            new = sorted(set(self._downloads.iterdir()) - before)
            is_whole = len(new) == count and all(file.suffix != ".part" and file.stat().st_size for file in new)
            return new if is_whole else []

        return list(self.until(arrived, "the download"))


@contextmanager
def firefox(folder: Path) -> Iterator[Firefox]:
    browser, geckodriver, packages = install()
    sys.path.append(str(packages))
    # Selenium would fetch a driver of its own, and report that it was used.
    os.environ.update(SE_OFFLINE="true", SE_AVOID_STATS="true", no_proxy="localhost,127.0.0.1")
    webdriver = importlib.import_module("selenium.webdriver")
    (downloads := folder / "downloads").mkdir(parents=True)
    options = webdriver.FirefoxOptions()
    options.binary_location = str(browser)
    options.add_argument("--headless")
    saving = {"browser.download.folderList": 2, "browser.download.dir": str(downloads)}
    for name, value in (dict.fromkeys(_SWITCHED_OFF, False) | _NO_NAMES | saving).items():
        options.set_preference(name, value)
    env = {**os.environ, "HOME": str(folder), "TMPDIR": str(folder), "MOZ_CRASHREPORTER_DISABLE": "1"}
    with webdriver.Firefox(options, webdriver.FirefoxService(str(geckodriver), env=env)) as driver:
        driver.set_window_size(1280, 900)
        yield Firefox(driver, downloads)

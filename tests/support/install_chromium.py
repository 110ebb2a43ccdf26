"""Gets a Chromium for the page's tests: the one on PATH, else the distribution's, else Playwright's own."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from playwright.sync_api import sync_playwright

NAMES = ("chromium", "chromium-browser", "google-chrome")


def find(playwright):
    """The browser's path, or None."""
    paths = [*map(shutil.which, NAMES), playwright.chromium.executable_path]
    return next((path for path in paths if path and Path(path).exists()), None)


def _run(*command):
    return subprocess.run(command, env={**os.environ, "DEBIAN_FRONTEND": "noninteractive"}).returncode == 0


def apt_install(package: str) -> None:
    """Installs one of the distribution's packages, if this user may."""
    if shutil.which("apt-get") and os.geteuid() == 0:
        _run("apt-get", "update", "-qq")
        _run("apt-get", "install", "-qq", "--no-install-recommends", package)


def main():
    with sync_playwright() as playwright:
        if not find(playwright):
            apt_install("chromium")
        if not find(playwright) and not _run(sys.executable, "-m", "playwright", "install", "chromium"):
            print("No Chromium could be installed, so the page's tests will be skipped. Put one on PATH to run them.")


if __name__ == "__main__":
    main()

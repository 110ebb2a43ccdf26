"""Installs Firefox and geckodriver from conda-forge, and Selenium, under .tools/. The `firefox` drill calls this.

Firefox needs the system's GTK 3, and its FFmpeg libraries to play H.264.
"""

import shutil
import subprocess
import sys
from ctypes.util import find_library
from pathlib import Path

from tests.support.components import TOOLS, missing
from tests.support.install_chromium import apt_install

FIREFOX, GECKODRIVER, SELENIUM = "firefox=157.0", "geckodriver=0.37.1", "selenium>=4.30,<5"
FOLDER = TOOLS / FIREFOX.replace("=", "-")


def install() -> tuple[Path, Path, Path]:
    """Returns the paths of Firefox and geckodriver, and the folder from which to import Selenium."""
    if not find_library("avcodec"):
        apt_install("libavcodec-extra")
    if not find_library("avcodec"):
        missing("Firefox plays H.264 only with the system's libavcodec")
    prefix, packages = FOLDER / "programs", FOLDER / "packages"
    if not (done := FOLDER / "installed").exists():
        if not shutil.which("micromamba"):
            missing("micromamba is needed to install Firefox from conda-forge")
        shutil.rmtree(FOLDER, ignore_errors=True)
        create = ["micromamba", "create", "--yes", "--quiet", "--root-prefix", FOLDER / "mamba", "--prefix", prefix]
        subprocess.run([*create, "--override-channels", "--channel", "conda-forge", FIREFOX, GECKODRIVER], check=True)
        subprocess.run(
            [sys.executable, "-m", "pip", "install", "--quiet", "--no-warn-conflicts", "--target", packages, SELENIUM],
            check=True,
        )
        done.touch()
    return prefix / "bin/FirefoxApp/firefox", prefix / "bin/geckodriver", packages


if __name__ == "__main__":
    print(*install(), sep="\n")

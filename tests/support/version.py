"""Copies the version from pyproject.toml, the one place where it is set, to the files that must spell it out."""

import re
import tomllib

from tests.support.components import ROOT

VERSION = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["version"]
# What comes before the version in each kind of file.
BEFORE = {
    "client/pyproject.toml": r'^version = "',
    "charts/*/Chart.yaml": r"^version: |^appVersion: |name: covrage\n +version: ",
    "README.md": r"\bcovrage:",
    "docs/*.md": r"\bcovrage:",
}


def outdated():
    """Maps each file that names another version to the text that it should have."""
    texts = {}
    for pattern, before in BEFORE.items():
        for file in ROOT.glob(pattern):
            text = file.read_text("utf-8")
            if (current := re.sub(rf"({before})\d+\.\d+\.\d+", rf"\g<1>{VERSION}", text, flags=re.MULTILINE)) != text:
                texts[file] = current
    return texts


if __name__ == "__main__":
    for file, text in outdated().items():
        file.write_text(text, "utf-8")

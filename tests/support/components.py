"""Things that tests need and a machine may lack."""

import os
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
TOOLS = ROOT / ".tools"
REPORTS = ROOT / "reports"


def missing(reason):
    """Skips the test, except in CI, where every component must be there."""
    if os.environ.get("CI"):
        pytest.fail(reason, pytrace=False)
    pytest.skip(reason)


def outside_data(name):
    """A file or folder that the project may not ship."""
    folder = os.environ.get("TEST_DATA_DIR")
    if not folder or not (Path(folder) / name).exists():
        missing(f"TEST_DATA_DIR does not name a folder that holds {name}")
    return Path(folder) / name

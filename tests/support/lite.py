"""The outside clips, indexed once a test session by the real command with real models."""

import atexit
import csv
import shutil
import tempfile
from functools import cache
from pathlib import Path

from tests.support.cli import covrage
from tests.support.components import outside_data


@cache
def indexed_clips(*names, profile="lite"):
    """A data folder whose `default` gallery holds these, or all. It is shared: change nothing that is in it."""
    clips = outside_data("clips")
    data = Path(tempfile.mkdtemp(prefix=f"{profile}-"))
    atexit.register(shutil.rmtree, data, ignore_errors=True)
    covrage(
        "index", *([clips / name for name in names] or [clips]), "--profile", profile, env={"COVRAGE_DATA_DIR": data}
    )
    return data


def triplets(file=None):
    """Model-labelled queries over those clips: dicts of source, edit and target."""
    with (file or outside_data("triplets.csv")).open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))

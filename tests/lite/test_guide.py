"""The commands of docs/guide.md print what it shows."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from serve.demo import clips
from tests.support.components import ROOT

_, LAPTOP, APPLICATION, _ = (ROOT / "docs" / "guide.md").read_text("utf-8").split("\n## ")
SERVER = "http://localhost:8000"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A folder with the files that `covrage demo` leaves."""
    folder = tmp_path_factory.mktemp("guide")
    clips.write_reel(folder / "covrage-demo")
    for clip in clips.SHOTS.keys() | {clips.Clip("cat", "blue"), clips.Clip("coffee", "blue")}:
        clips.write(clip, folder / "covrage-demo" / "clips")
    return folder


def blocks(language, text):
    return "".join(re.findall(rf"^```{language}\n(.*?)^```$", text, re.M | re.S))


def words(text):
    """Splits the text into words, with each score as approximate, since processors round differently."""
    return [pytest.approx(float(w), abs=0.06) if re.fullmatch(r"0\.\d{3}", w) else w for w in text.split()]


def check(folder, command, shown):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    given = {"PATH": path, "COVRAGE_DATA_DIR": str(folder / "data"), "COLUMNS": "300", "no_proxy": "127.0.0.1"}
    done = subprocess.run(command, cwd=folder, env=os.environ | given, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    printed = done.stdout.replace(str(folder), "").split()
    assert [float(word) if re.fullmatch(r"0\.\d{3}", word) else word for word in printed] == words(shown)


def check_session(folder, text):
    lines = blocks("console", text).splitlines()
    script = "\n".join(line[2:] for line in lines if line.startswith("$ "))
    check(folder, ["bash", "-euo", "pipefail", "-c", script], "\n".join(x for x in lines if not x.startswith("$ ")))


def test_a_folder_on_a_laptop(folder):
    check_session(folder, LAPTOP)


def test_an_application(service, folder):
    text = APPLICATION.replace(SERVER, service.url)
    check_session(folder, text)
    check(folder, [sys.executable, "-c", blocks("python", text)], blocks("text", text))

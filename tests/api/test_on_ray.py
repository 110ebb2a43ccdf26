"""The API as users get it: behind Ray's proxy, with the lite models."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from serve.client import Client
from tests.support.components import ROOT, missing

GUIDE = (ROOT / "docs" / "api.md").read_text()
BLOCKS = re.findall(r"^```(\w+)\n(.*?)^```$(?:\n\n```text\n(.*?)^```$)?", GUIDE, re.M | re.S)


@pytest.fixture(scope="module")
def remote(service, clips):
    with Client(service.url) as client:
        for colour in ("red", "blue"):
            client.add(clips[colour], f"dogs/{colour}.mp4", gallery="api")
        yield client
        client.drop("api")


@pytest.fixture
def run_example(service, clips, tmp_path):
    (tmp_path / "footage").mkdir()
    for name, colour in {"grass": "green", "snow": "blue", "query": "red", "footage/sand": "yellow"}.items():
        shutil.copy(clips[colour], tmp_path / f"{name}.mp4")
    given = {"COVRAGE_SERVER": service.url, "COVRAGE_API_KEY": "any", "FOOTAGE": str(tmp_path / "footage")}

    def run(*command):
        environment = {**os.environ, **given, "no_proxy": "127.0.0.1"}
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=600)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    return run


def test_the_guides_curl_examples_print_what_it_says(run_example, tmp_path):
    if not (shutil.which("curl") and shutil.which("jq")):
        missing("the examples need curl and jq")
    codes, printed = zip(*[(code, output) for language, code, output in BLOCKS if language == "bash"], strict=True)
    assert run_example("bash", "-euo", "pipefail", "-c", "".join(codes)) == "".join(printed)
    assert (tmp_path / "snow.jpg").read_bytes().startswith(b"\xff\xd8")


def test_the_guides_python_examples_print_what_it_says(run_example):
    assert {language for language, _, _ in BLOCKS} == {"bash", "python"}
    codes, printed = zip(*[(code, output) for language, code, output in BLOCKS if language == "python"], strict=True)
    assert run_example(sys.executable, "-c", "".join(codes)) == "".join(printed)


def test_schemathesis_finds_no_5xx_and_no_mismatch(service, remote, tmp_path):
    # Half of the cases reach a real gallery and video, and none can delete another test's.
    (tmp_path / "schemathesis.toml").write_text((Path(__file__).parent / "schemathesis.toml").read_text())
    command = [Path(sys.executable).with_name("st"), "run", f"{service.url}/openapi.json", "--no-color"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert int(re.search(r"(\d+) generated", done.stdout)[1]) > 500

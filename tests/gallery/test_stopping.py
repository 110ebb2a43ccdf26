"""Only a writer that could not close Milvus Lite costs the next process a check of the whole index."""

import json
import os
import signal
import subprocess
import sys
import time

import pytest

from tests.gallery.conftest import open_site
from tests.gallery.helpers import listed
from tests.support.cli import COMMAND

_COMMAND = """
import asyncio, os, sys
from cascade.engine import Engine
from cascade.settings import Settings

async def work(folder, action):
    async with Engine.open(Settings(data_dir=folder, profile="paper")) as engine:
        await (engine.remove("a") if action == "write" else engine.videos())
        print("ready", flush=True)
        await asyncio.sleep(60)

def app():
    asyncio.run(work(*sys.argv[1:]))
"""


@pytest.mark.parametrize(
    ("action", "ending", "status", "is_checked"),
    [
        ("read", signal.SIGKILL, -9, False),
        ("write", signal.SIGTERM, 143, False),
        ("write", signal.SIGKILL, -9, True),
    ],
)
async def test_what_the_next_process_does(decoder, clips, tmp_path, caplog, action, ending, status, is_checked):
    async with open_site(decoder, data_dir=tmp_path / "data") as site:
        for video, colour in (("a", "red"), ("b", "blue")):
            await site.engine().add(clips(colour), video)
    (tmp_path / "waiting.py").write_text(_COMMAND)
    start = [sys.executable, "-c", "from serve.cli.main import run; run('waiting', 'covrage')"]
    env = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path])}
    with subprocess.Popen([*start, tmp_path / "data", action], env=env, stdout=subprocess.PIPE) as command:
        assert command.stdout.readline() == b"ready\n"
        command.send_signal(ending)
    assert command.returncode == status
    async with open_site(decoder, data_dir=tmp_path / "data") as site:
        assert await listed(site.engine(), "default") == (["b"] if action == "write" else ["a", "b"])
    assert ("checking the index against the store" in caplog.text) == is_checked
    assert (tmp_path / "data" / "milvus.lock").read_bytes() == b""


def test_sigterm_leaves_an_import_to_be_resumed(tmp_path):
    (folder := tmp_path / "videos").mkdir()
    # Hashing it takes many minutes, so the signal always finds the job unfinished.
    (endless := folder / "endless.mp4").touch()
    os.truncate(endless, 1 << 39)
    env = os.environ | {"COVRAGE_DATA_DIR": str(tmp_path / "data")}
    with subprocess.Popen([COMMAND, "import", folder, "--link"], env=env, stderr=subprocess.PIPE, text=True) as command:
        while not any('"running"' in state.read_text() for state in tmp_path.rglob("state.json")):
            assert command.poll() is None
            time.sleep(0.05)
        command.terminate()
        messages = command.stderr.read()
    assert command.returncode == 143 and "Traceback" not in messages, messages
    (state,) = tmp_path.rglob("state.json")
    assert json.loads(state.read_text())["status"]["state"] in ("queued", "running")
    assert (tmp_path / "data" / "milvus.lock").read_bytes() == b""

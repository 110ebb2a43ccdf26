"""The commands on data that a server, or another command, has open."""

import json
import os
import shutil
import subprocess
from contextlib import contextmanager

import httpx
import pytest

from cascade.milvus.lite import Lite
from cascade.settings import Settings
from serve.server_file import ServerFile, read_server_file
from tests.api.sites import problem
from tests.support.cli import COMMAND, covrage, covrage_json

WRITE = "writing-key-0123456789"


@contextmanager
def announced(host, **overrides):
    """As `covrage serve` does it."""
    with ServerFile(host.settings()) as file, host.serve(owner_key=file.key, **overrides) as url, file.showing(url):
        yield url


def test_the_commands_use_the_server_and_index_links_the_originals(host, gallery, clips, tmp_path):
    folder, env = tmp_path / os.fsdecode(b"card\xff"), {"COVRAGE_DATA_DIR": host.settings().data_dir}
    folder.mkdir()
    for colour in ("red", "green", "blue"):
        shutil.copy(clips[colour], folder)

    def run(*arguments):
        return covrage_json(*arguments, "--gallery", gallery, env=env)

    with announced(host, api={"write_keys": [WRITE]}) as url:
        assert run("index", folder)["added"] == 3
        assert host.call(host.engine.original, "red.mp4", gallery=gallery).url == (folder / "red.mp4").as_uri()
        (folder / "green.mp4").unlink()
        (folder / "blue.mp4").rename(folder / "sky.mp4")
        counts = run("index", folder, "--prune")
        assert [counts[outcome] for outcome in ("unchanged", "moved", "removed", "added")] == [1, 1, 1, 0]
        assert [video["id"] for video in run("list")] == ["red.mp4", "sky.mp4"]
        done = covrage("search", "red", "-g", gallery, "--timeline", tmp_path / "hits.otio", env=env)
        assert f"Using the server at {url}" in done.stderr and str(tmp_path / "card") in done.stdout
        assert (folder / "red.mp4").as_uri() in (tmp_path / "hits.otio").read_text()
        refused = covrage("search", "red", "--profile", "lite", "--set", "gates.page_size=2", env=env, check=False)
        assert refused.returncode == 1 and "another setting of gates and profile" in refused.stderr


@pytest.mark.parametrize("api", [{}, {"write_keys": [WRITE]}])
def test_no_other_caller_can_name_the_servers_files(host, gallery, clips, api):
    file = [clips["red"].as_uri(), clips["red"].stat().st_size, clips["red"].stat().st_mtime_ns]
    found = {"video": "a", "file": file, "sha256": "0" * 64, "replace": False, "scan_again": False}
    found |= dict.fromkeys(("link", "metadata", "origin"))
    with announced(host, api=api) as url, httpx.Client(base_url=f"{url}/v1/galleries", trust_env=False) as http:
        http.headers["Authorization"] = f"Bearer {WRITE}"
        assert "upload the video" in problem(http.post(f"/{gallery}/found", json=found), 403)
        problem(http.post("/default/origins", json={"under": "file:///"}), 422)
        assert http.get("/default/original?id=red.mp4", timeout=120).json()["url"].startswith("/v1/")
        assert (host.settings().data_dir / "server.json").stat().st_mode & 0o777 == 0o600


def test_what_a_killed_server_left_counts_for_nothing(tmp_path):
    settings = Settings(data_dir=tmp_path)
    with ServerFile(settings) as server_file, server_file.showing("http://0.0.0.0:8000"):
        assert read_server_file(settings).url == "http://127.0.0.1:8000"
        left = (tmp_path / "server.json").read_bytes()
    (tmp_path / "server.json").write_bytes(left)
    assert read_server_file(settings) is None


def test_a_command_waits_for_its_turn_and_says_so(tmp_path):
    env, pipes = os.environ | {"COVRAGE_DATA_DIR": str(tmp_path)}, dict.fromkeys(("stdout", "stderr"), subprocess.PIPE)
    other = Lite(tmp_path)
    with subprocess.Popen([COMMAND, "galleries", "--json"], env=env, text=True, **pipes) as command:
        try:
            assert "Waiting for another covrage process" in command.stderr.readline()
            with ServerFile(Settings(data_dir=tmp_path)):
                assert "Waiting for `covrage serve`" in command.stderr.readline()
        finally:
            other.close()
        assert json.loads(command.communicate()[0]) == []

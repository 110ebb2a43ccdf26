"""`index --watch`: when it syncs, and what other commands can do meanwhile."""

import asyncio
import json
import os
import shutil
import signal
import subprocess
from functools import partial

import httpx
import pytest

import covrage
from cascade.errors import OtherSettingsError
from cascade.files.discovery import survey
from cascade.settings import Settings
from cascade.sync.watching import FolderWatch
from serve.cli.backend import open_backend
from serve.server_file import has_users, read_server_file
from serve.single.temporary import open_shared
from tests.support.cli import COMMAND
from tests.support.components import ROOT

FAMILY = "tests.support.roles"


@pytest.fixture
def folder(tmp_path, clips):
    (tmp_path / "card").mkdir()
    shutil.copy(clips["red"], tmp_path / "card/a.mp4")
    return tmp_path / "card"


async def ready(watch):
    return [found.id for found in (await survey(watch.places[0], watch.settings)).videos if watch.is_ready(found)]


async def test_a_file_is_taken_once_it_stops_changing(folder):
    """Only a notification can end these waits, as the next poll is an hour away."""
    async with FolderWatch([str(folder)], Settings(), print, settle_seconds=0.1, poll_seconds=3600).running() as watch:
        assert await watch.changed(within=60) and await ready(watch) == ["a.mp4"]
        assert not await watch.changed(within=0.3)
        (folder / "b.mp4").write_bytes(b"whole")
        with (folder / "recording.mp4").open("wb", buffering=0) as recording:
            changed = asyncio.create_task(watch.changed(within=60))
            while recording.write(b"more") and not changed.done():
                await asyncio.sleep(0)
        assert changed.result() and await ready(watch) == ["a.mp4", "b.mp4"]
        assert await watch.changed(within=60) and await ready(watch) == ["a.mp4", "b.mp4", "recording.mp4"]
        (folder / "a.mp4").unlink()
        assert await watch.changed(within=60)


async def test_an_unmounted_drive_is_waited_for(folder, tmp_path):
    said = []
    watch = FolderWatch([str(folder)], Settings(), said.append, settle_seconds=0.05, poll_seconds=0.05)
    async with watch.running():
        assert await watch.changed(within=60)
        folder.rename(tmp_path / "away")
        for cause in ("no such file or folder", "no videos there"):
            while not (said and cause in said[-1]):
                assert not await watch.changed(within=0.2)
            folder.mkdir(exist_ok=True)
        assert (watch.present, len(said)) == ([], 2)
        (tmp_path / "away").rename(folder)
        assert await watch.changed(within=60) and await ready(watch) == ["a.mp4"]


def test_a_file_that_is_not_ready_costs_no_metadata(client, gallery, folder, clips):
    """A recorder has renamed its file, and is writing another under the old name."""
    client.index(folder, gallery=gallery, metadata={"take": 1})
    (folder / "a.mp4").rename(folder / "old.mp4")
    (folder / "a.mp4").write_bytes(b"begun")
    report = client.index(folder, gallery=gallery, is_ready=lambda found: found.id != "a.mp4")
    assert (report.total, report.moved) == (1, 1)
    shutil.copy(clips["green"], folder / "a.mp4")
    assert client.index(folder, gallery=gallery).added == 1
    videos = {video.id: video.metadata for video in client.videos(gallery=gallery).videos}
    assert videos == {"a.mp4": {}, "old.mp4": {"take": 1}}


async def test_commands_are_served_while_the_watcher_has_the_data(folder, tmp_path):
    settings = Settings(data_dir=tmp_path / "data", service={"family": FAMILY})
    async with open_backend(settings, open_data=partial(open_shared, settings, "default")) as watcher:
        await watcher.index(folder)
        async with open_backend(settings) as command:
            assert has_users(settings) and (await command.search("red")).results[0].id == "a.mp4"
            assert (await command.repair()).videos == 1
        assert not has_users(settings)
        async with httpx.AsyncClient(trust_env=False) as stranger:
            assert (await stranger.get(f"{read_server_file(settings).url}/v1/galleries")).status_code == 401
    assert read_server_file(settings) is None
    with pytest.raises(OtherSettingsError, match="has the profile lite"):
        async with open_shared(Settings(data_dir=settings.data_dir, profile="cpu"), "default"):
            pass


def test_the_command_follows_a_folder_and_ends_cleanly(folder, tmp_path):
    data = tmp_path / "data"
    env = os.environ | {"COVRAGE_DATA_DIR": str(data), "COVRAGE_SERVICE__FAMILY": FAMILY, "PYTHONPATH": str(ROOT)}
    pipes = dict.fromkeys(("stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([COMMAND, "index", folder, "--watch", "--json"], env=env, text=True, **pipes) as command:
        try:
            assert json.loads(command.stdout.readline())["added"] == 1
            (folder / "a.mp4").rename(folder / "b.mp4")
            assert json.loads(command.stdout.readline())["moved"] == 1
            command.send_signal(signal.SIGTERM)
            errors = command.communicate(timeout=120)[1]
        finally:
            command.kill()
    assert command.returncode == 0 and "Traceback" not in errors and not (data / "milvus.lock").read_bytes()
    with covrage.open(data) as library:
        assert [video.id for video in library.videos().videos] == ["b.mp4"]

"""The commands, as a user runs them. Indexing uses the lite profile's real embedder."""

import json
import os
import shutil
import signal
import subprocess
import time

from tests.support.api import api_host
from tests.support.cli import COMMAND, covrage, covrage_json
from tests.support.videos import CONFORMANCE


def folder_of(tmp_path, clips):
    folder = tmp_path / "videos"
    (folder / "day 1").mkdir(parents=True)
    shutil.copy(clips("red"), folder / "[red].mp4")
    shutil.copy(clips("blue"), folder / "day 1" / "青.mp4")
    shutil.copy(clips("green"), folder / os.fsdecode(b"\xff.mp4"))
    shutil.copy(CONFORMANCE / "error-page.mp4", folder / "broken.mp4")
    (folder / "[red].srt").write_text("subtitles")
    (folder / "._[red].mp4").write_text("resource fork")
    (tmp_path / "metadata.csv").write_text("file,year\n青.mp4,2021\n")
    return folder


def test_local_data_survives_ctrl_c_and_the_loss_of_milvus(tmp_path, clips):
    folder, env = folder_of(tmp_path, clips), {"COVRAGE_DATA_DIR": str(tmp_path / "data")}
    # It comes second, and takes many minutes to hash, so Ctrl-C always finds exactly one video done.
    (endless := folder / "a.mp4").touch()
    os.truncate(endless, 1 << 39)
    command = [COMMAND, "index", folder, "--jobs", "1"]
    with subprocess.Popen(command, env=os.environ | env, stderr=subprocess.PIPE, text=True, process_group=0) as process:
        while not list(tmp_path.glob("data/store/galleries/*/*/videos/*")):
            assert process.poll() is None
            time.sleep(0.01)
        os.killpg(process.pid, signal.SIGINT)
        messages = process.stderr.read()
    assert process.returncode == 130 and "Traceback" not in messages, messages
    assert not list(tmp_path.glob("data/store/galleries/*/*/claims/*"))

    endless.unlink()
    done = covrage("index", folder, "--metadata", tmp_path / "metadata.csv", "--json", env=env, check=False)
    report = json.loads(done.stdout)
    assert (done.returncode, report["unchanged"], report["added"]) == (1, 1, 2)
    assert [failure["id"] for failure in report["failed"]] == ["broken.mp4"]
    assert "[red].srt" in done.stderr

    shutil.rmtree(tmp_path / "data" / "milvus")
    assert "covrage repair" in covrage("list", env=env, check=False).stderr
    assert covrage_json("repair", env=env)["restored"] == 3
    videos = covrage_json("list", env=env)
    assert [(video["id"], video["metadata"]) for video in videos] == [
        ("[red].mp4", {}),
        ("\\xff.mp4", {}),
        ("day 1/青.mp4", {"year": 2021}),
    ]


def test_the_same_commands_reach_a_server(tmp_path, clips):
    folder = folder_of(tmp_path, clips)
    with api_host(tmp_path / "server") as host, host.serve() as url:
        env = {"COVRAGE_SERVER": url, "COVRAGE_DATA_DIR": tmp_path / "unused"}

        def run(*arguments):
            return covrage(*arguments, "--gallery", "mine", env=env, check=False)

        assert "mine: 3 added, 1 failed" in run("index", folder, "--metadata", tmp_path / "metadata.csv").stdout
        assert "did you mean 'year'?" in run("search", "--edit", "red", "--filter", '{"yaer": 2021}').stderr
        shutil.copy(clips("yellow"), folder / "[red].mp4")
        assert "failed: [red].mp4: the id '[red].mp4' holds other content" in run("index", folder).stderr
        assert "1 replaced, 2 unchanged" in run("index", folder, "--replace").stdout
        assert "3 videos re-indexed" in run("reindex").stdout

        removal = run("remove", "absent", "[red].mp4")
        assert removal.returncode == 1 and "1 removed" in removal.stdout and "no video 'absent'" in removal.stderr
        assert run("list").stdout.splitlines()[2].split() == [
            "day",
            "1/青.mp4",
            "2.0",
            "48x32",
            "1",
            '{"year":',
            "2021}",
        ]
        assert "--yes" in covrage("drop", "mine", env=env, check=False).stderr
        covrage("drop", "mine", "--yes", env=env)
        assert covrage_json("galleries", env=env) == []
    assert not (tmp_path / "unused").exists()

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
    command = [COMMAND, "index", folder, "--jobs", "1"]
    with subprocess.Popen(command, env=os.environ | env, stderr=subprocess.PIPE, text=True, process_group=0) as process:
        while not list(tmp_path.glob("data/store/galleries/*/*/videos/*")):
            assert process.poll() is None
            time.sleep(0.01)
        os.killpg(process.pid, signal.SIGINT)
        messages = process.stderr.read()
    assert process.returncode == 130 and "Traceback" not in messages, messages
    assert not list(tmp_path.glob("data/store/galleries/*/*/claims/*"))

    done = covrage("index", folder, "--metadata", tmp_path / "metadata.csv", "--json", env=env, check=False)
    report = json.loads(done.stdout)
    assert done.returncode == 1 and report["added"] <= 1
    assert report["unchanged"] + report["added"] + report["updated"] == 2
    assert [failure["id"] for failure in report["failed"]] == ["\\udcff.mp4", "broken.mp4"]
    assert "not UTF-8" in done.stderr and "[red].srt" in done.stderr

    shutil.rmtree(tmp_path / "data" / "milvus")
    assert "covrage repair" in covrage("list", env=env, check=False).stderr
    assert covrage_json("repair", env=env)["restored"] == 2
    videos = covrage_json("list", env=env)
    assert [(video["id"], video["metadata"]) for video in videos] == [
        ("[red].mp4", {}),
        ("day 1/青.mp4", {"year": 2021}),
    ]


def test_the_same_commands_reach_a_server(tmp_path, clips):
    folder = folder_of(tmp_path, clips)
    with api_host(tmp_path / "server") as host, host.serve() as url:
        env = {"COVRAGE_SERVER": url, "COVRAGE_DATA_DIR": tmp_path / "unused"}

        def run(*arguments):
            return covrage(*arguments, "--gallery", "mine", env=env, check=False)

        assert "mine: 2 added, 2 failed" in run("index", folder, "--metadata", tmp_path / "metadata.csv").stdout
        shutil.copy(clips("yellow"), folder / "[red].mp4")
        assert "failed: [red].mp4: the id '[red].mp4' holds other content" in run("index", folder).stderr
        assert "1 replaced, 1 unchanged" in run("index", folder, "--replace").stdout
        assert "2 videos re-indexed" in run("reindex").stdout

        removal = run("remove", "absent", "[red].mp4")
        assert removal.returncode == 1 and "1 removed" in removal.stdout and "no video 'absent'" in removal.stderr
        assert run("list").stdout.splitlines()[1].split() == [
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

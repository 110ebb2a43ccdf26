"""The API as users get it: behind Ray's proxy, with the lite models."""

import hashlib
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import httpx
import psutil
import pyarrow.parquet as pq
import pytest

from cascade.errors import NotFoundError
from cascade.queries import Query
from covrage.blocking import Client
from tests.api.sites import problem, raw_request, status_on
from tests.support.cli import covrage, covrage_json
from tests.support.components import ROOT, missing
from tests.support.videos import unlike_any_other
from tests.support.waiting import until

GUIDE = (ROOT / "docs" / "api.md").read_text()
BLOCKS = re.findall(r"^```(\w+)\n(.*?)^```$(?:\n\n```text\n(.*?)^```$)?", GUIDE, re.M | re.S)


@pytest.fixture(scope="module")
def remote(service, clips):
    with Client(service.url) as client:
        for video_id in ("dogs/grass.mp4", "dogs/snow.mp4"):
            client.add(clips["blue"], video_id, gallery="api", metadata={"year": 2024})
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
    assert {language for language, _, _ in BLOCKS} == {"bash", "python", "sh"}  # The last installs.
    codes, printed = zip(*[(code, output) for language, code, output in BLOCKS if language == "python"], strict=True)
    assert run_example(sys.executable, "-c", "".join(codes)) == "".join(printed)


def test_schemathesis_finds_no_5xx_and_no_mismatch(service, remote, clips, tmp_path):
    command = [Path(sys.executable).with_name("st"), "--config-file", Path(__file__).with_name("schemathesis.toml")]
    command += ["run", f"{service.url}/openapi.json", "--no-color"]
    place = str(clips["red"].with_name("absent.mp4"))
    started = remote.start_import([place], gallery="api")
    environment = {**os.environ, "TEST_IMPORT": started.id, "TEST_PLACE": place, "no_proxy": "127.0.0.1"}
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert int(re.search(r"(\d+) generated", done.stdout)[1]) > 500


def test_a_command_on_the_same_data_uses_the_service(remote, clips, tmp_path_factory):
    env = {"COVRAGE_DATA_DIR": next(tmp_path_factory.getbasetemp().glob("service[0-9]")) / "data"}
    assert covrage_json("index", clips["red"], "--gallery", "api-beside", env=env)["added"] == 1
    assert str(clips["red"]) in covrage("search", "red", "--gallery", "api-beside", env=env).stdout
    remote.drop("api-beside")


def test_rankings_stream_through_the_proxy(remote, clips, tmp_path):
    # Two clips of the same pictures tie, so the first ranking cannot be taken for the answer. With the same bytes
    # too, they would be one hit.
    for clip in (clips["blue"], unlike_any_other(clips["blue"], tmp_path)):
        remote.add(clip, clip.name, gallery="api-stream")
    rankings = list(remote.stream(Query(edit="a plain blue picture"), clips["green"], gallery="api-stream"))
    assert [ranking.trace.ranking for ranking in rankings] == ["embedding", "final"]


def test_bulk_answers_stream_through_the_proxy(remote, clips, tmp_path):
    found, failed = remote.search_many(["a blue picture", {"video_id": "absent"}], gallery="api")
    assert found.results and isinstance(failed, NotFoundError) and "<img" in found._repr_html_()
    matched = list(remote.matches("blue", clips["green"], gallery="api", min_similarity=-1, group="none"))
    remote.save_vectors(tmp_path / "v.parquet", gallery="api")
    assert sorted(hit.id for hit in matched) == pq.read_table(tmp_path / "v.parquet")["id"].to_pylist() != []


def test_a_large_upload_is_stored_whole_and_served_by_range(service, remote, clips, tmp_path):
    size, large = 200 << 20, Path(shutil.copy(clips["yellow"], tmp_path))
    with large.open("ab") as file:
        # MP4 readers skip a `free` box.
        file.write((size - file.tell()).to_bytes(4) + b"free")
        file.truncate(size - 4)
        file.write(b"last")
    video = remote.add(large, "large.mp4", gallery="api-large").video
    with large.open("rb") as file:
        assert (video.size, video.sha256) == (size, hashlib.file_digest(file, "sha256").hexdigest())
    url = f"{service.url}/v1/galleries/api-large/media?id=large.mp4&original=true"
    assert httpx.get(url, headers={"Range": "bytes=-4"}, timeout=120, trust_env=False).content == b"last"
    remote.drop("api-large")


def test_an_abandoned_upload_leaves_no_file(service):
    scratch = Path(psutil.Process(service.process.pid).environ()["TMPDIR"])
    with raw_request(service.url, "PUT", "/v1/galleries/api/videos/a", {"Content-Length": 9 << 20}, bytes(4 << 20)):
        [spooled] = until(lambda: list(scratch.glob("*/incoming")))
    until(lambda: not spooled.parent.exists())


def test_refusals_cross_the_proxy_as_problems(service, remote):
    with raw_request(service.url, "PUT", "/v1/galleries/api/videos/a", {"Content-Length": 5 << 30}) as connection:
        assert status_on(connection) == 413
    with httpx.Client(base_url=service.url, timeout=120, trust_env=False) as http:
        problem(http.get("/v1/info", headers={"Host": "other.example"}), 403)
        assert http.get("/v1/absent", headers={"X-Request-ID": "mine-1"}).headers.get_list("x-request-id") == ["mine-1"]
    for video_id in ("..", "a/../b", "100%25 ?#東京"):
        with pytest.raises(NotFoundError, match=re.escape(video_id)):
            remote.video(video_id, gallery="api")


def test_jobs_run_on_the_ingestion_replica(remote, clips):
    remote.add(clips["blue"], "blue", gallery=(name := "api-jobs"))
    assert (remote.repair(name).videos, remote.reindex(name).embedded) == (1, 1)
    assert remote.search("blue", gallery=name).results
    remote.drop(name)
    assert [(job.kind, job.done) for job in remote.jobs(name)] == [("drop", 1), ("reindex", 1), ("repair", 1)]

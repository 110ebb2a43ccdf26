"""`covrage serve --ray none`, as a user runs it."""

import json
import os
import re
import signal
import subprocess
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait

import httpx
import psutil
import pytest

import covrage
from serve.metrics import MOST_GALLERIES
from tests.api.sites import problem
from tests.service.puppets import Strings
from tests.support.cli import COMMAND, covrage_json
from tests.support.cli import covrage as command
from tests.support.components import ROOT
from tests.support.metrics import samples, total
from tests.support.waiting import ended, until

SEARCH = "/v1/galleries/default/search"


class Served:
    def __init__(self, folder, arguments):
        self.strings, self._log = Strings(folder), folder / "log"
        self.env = {**self.strings.env, "COVRAGE_DATA_DIR": str(folder / "data"), "PYTHONPATH": str(ROOT)}
        argv = [COMMAND, "serve", "--port=0", "--set=service.family=tests.service.puppets", *arguments]
        with self._log.open("w") as log:
            self.process = subprocess.Popen(argv, env=os.environ | self.env, stdout=log, stderr=log)
        until(lambda: "Ready at" in self.output or self.process.poll() is not None, what="the server")
        assert self.process.poll() is None, self.output
        self.url = re.search(r"Ready at (\S+)", self.output)[1]
        self.http = httpx.Client(base_url=self.url, timeout=120, trust_env=False)

    @property
    def output(self):
        return self._log.read_text()

    def logged(self, message):
        lines = [json.loads(line) for line in self.output.splitlines() if line.startswith("{")]
        return [line for line in lines if line["message"] == message]

    def refuses_connections(self):
        try:
            httpx.get(f"{self.url}/healthz", trust_env=False)
        except httpx.TransportError:
            return True
        return False


@pytest.fixture
def serve(tmp_path):
    all_served = []
    yield lambda *arguments: all_served.append(Served(tmp_path, arguments)) or all_served[-1]
    for served in all_served:
        served.process.kill()
        served.process.wait()


def test_cpu_is_served_by_one_process_with_each_gallerys_own_profile(serve, tmp_path, clips):
    with covrage.open(tmp_path / "data", profile="lite", service={"family": "tests.support.roles"}) as library:
        library.add(clips["red"], "red", gallery="old")
    served = serve("--profile=cpu")
    process = psutil.Process(served.process.pid)
    assert process.children() == [] and served.strings.calls() == [], "nothing is loaded before it is needed"
    assert not any("/ray/" in library.path for library in process.memory_maps())

    with covrage.Client(served.url) as client:
        assert covrage_json("index", clips["blue"].parent, env=served.env)["added"] == 4
        assert client.add(clips["green"], "green", gallery="old").outcome == "added"
        answers = {name: client.search("green", gallery=name) for name in ("default", "old")}
        assert {name: (it.trace.profile, it.results[0].id) for name, it in answers.items()} == {
            "default": ("cpu", "green.mp4"),
            "old": ("lite", "green"),
        }
        # Re-indexing is what moves a gallery to the server's profile.
        refused = command("reindex", "-g", "old", env=served.env, check=False)
        assert "instead of lite; pass --profile cpu" in refused.stderr and client.gallery("old").profile == "lite"
        assert covrage_json("reindex", "-g", "old", "--profile", "cpu", env=served.env)["embedded"] == 2
        assert client.gallery("old").profile == "cpu"

    answer = served.http.post(SEARCH, json={"edit": "a secret, in green"})
    request_id = answer.headers["x-request-id"]
    until(lambda: served.logged("request")[-1]["request_id"] == request_id)
    assert (served.logged("search")[-1]["request_id"], served.logged("request")[-1]["status"]) == (request_id, 200)
    assert "secret" not in served.output

    counted = samples(served.http)
    assert total(counted, "searches_total", outcome="ok") == 3
    assert total(counted, "calls_total", deployment="ingestion", outcome="ok") == 5
    assert total(counted, "busy_seconds_total", deployment="embedder") > 0
    chart = "".join(
        file.read_text() for file in (ROOT / "charts/covrage").rglob("*") if file.suffix in (".json", ".yaml")
    )
    charted = set(re.findall(r"ray_covrage_\w+", chart))
    assert len(charted) >= 10 and charted <= {sample.name for sample in counted}


def test_logs_and_metrics_tell_keys_and_galleries_apart_and_show_no_key(serve, clips):
    keys = {"ci": "first-key-0123456789", "write-2": "second-key-0123456789", "acme": "third-key-0123456789"}
    scoped = json.dumps([{"key": keys["acme"], "galleries": ["pets"], "name": "acme"}])
    served = serve(
        "--ray=none", f"--set=api.write_keys={keys['ci']} name=ci,{keys['write-2']}", f"--set=api.gallery_keys={scoped}"
    )

    def ask(name, method, path, **request):
        served.http.headers["Authorization"] = f"Bearer {keys.get(name, 'a-wrong-key-0123456789')}"
        return served.http.request(method, f"/v1/galleries/{path}", **request).status_code

    assert ask("ci", "PUT", "pets/videos/red", content=clips["red"].read_bytes()) == 201
    assert ask("acme", "POST", "pets/search", json={"edit": "red"}) == 200
    assert [ask("nobody", "GET", "pets"), ask("acme", "GET", "theirs")] == [401, 403]
    for number in range(MOST_GALLERIES + 20):
        assert [ask("write-2", "GET", f"absent{number}"), ask("write-2", "GET", f"empty{number}/jobs")] == [404, 200]

    counted = [sample for sample in samples(served.http) if sample.name == "ray_covrage_requests_total"]
    for key, gallery, kind, status in [
        ("ci", "pets", "write", "2xx"),
        ("acme", "pets", "search", "2xx"),
        ("(none)", "pets", "read", "4xx"),
        ("acme", "(other)", "read", "4xx"),
    ]:
        assert total(counted, "requests_total", key=key, gallery=gallery, kind=kind, status=status) == 1
    assert total(counted, "requests_total", key="write-2", gallery="(other)", status="4xx") == MOST_GALLERIES + 20
    assert len({sample.labels["gallery"] for sample in counted}) == MOST_GALLERIES + 1
    logged = [(line["key"], line["gallery"]) for line in served.logged("request")[:4]]
    assert logged == [("ci", "pets"), ("acme", "pets"), ("(none)", "pets"), ("acme", "theirs")]
    assert "0123456789" not in served.output + served.http.get("/metrics").text


def test_a_full_queue_refuses_and_a_signal_drains(serve, tmp_path, clips):
    served = serve("--ray=none", "--set=service.cascade.concurrency=1", "--set=service.cascade.queue=1")
    assert served.http.put("/v1/galleries/default/videos/red", content=clips["red"].read_bytes()).status_code == 201
    decoders = psutil.Process(served.process.pid).children()
    with ThreadPoolExecutor() as threads, served.strings.switched("hold-embed_query"):
        running = threads.submit(served.http.post, SEARCH, json={"edit": "red"})
        served.strings.wait_for("embed_query")
        assert "waited its turn" in problem(served.http.post(SEARCH, json={"edit": "red", "deadline_ms": 50}), 408)
        others = [threads.submit(served.http.post, SEARCH, json={"edit": "red"}) for _ in range(2)]
        (refused,), (waiting,) = wait(others, return_when=FIRST_COMPLETED)
        assert "queue of the cascade is full" in problem(refused.result(), 429)
        assert total(samples(served.http), "refused_total", target="cascade") == 1
        served.process.send_signal(signal.SIGTERM)
        until(served.refuses_connections)
    assert [it.result().json()["results"][0]["id"] for it in (running, waiting)] == ["red", "red"]
    assert served.process.wait(120) == 0 and "Traceback" not in served.output
    assert decoders and all(map(ended, decoders))
    assert (tmp_path / "data" / "milvus.lock").read_text() == "", "Milvus Lite was not closed"


def test_a_second_signal_cuts_the_draining_short(serve, clips):
    served = serve("--ray=none", "--set=service.drain_seconds=3600")
    with ThreadPoolExecutor() as threads, served.strings.switched("hold-embed_clip"):
        upload = threads.submit(served.http.put, "/v1/galleries/default/videos/red", content=clips["red"].read_bytes())
        served.strings.wait_for("embed_clip")
        served.process.send_signal(signal.SIGINT)
        until(served.refuses_connections)
        served.process.send_signal(signal.SIGINT)
        assert served.process.wait(120) == 0
    assert problem(upload.result(), 503) == "the server is stopping" and "Traceback" not in served.output

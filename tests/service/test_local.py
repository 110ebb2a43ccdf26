"""`covrage serve` on one machine, from start to end."""

import os
import re
import signal
import socket
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import httpx
import psutil
import pytest

from cascade.milvus.lite import Lite
from serve.local.claims import free_port
from tests.service.clips import PAIRS, found, put, search, write_clip
from tests.service.puppets import Strings
from tests.support.cli import COMMAND, covrage
from tests.support.waiting import ended, until

KEY = "a-key-given-on-the-command-line"


class Served:
    """The command in a process group of its own, as a terminal runs it."""

    def __init__(self, folder):
        self.strings, self.data, self._log = Strings(folder), folder / "data", folder / "log"
        self.scratch = Path(tempfile.mkdtemp(dir=folder))
        # It starts in an application's folder, which holds the models' module and a name of ours.
        (folder / "my_models.py").write_text("from tests.service.puppets import *")
        (folder / "serve.py").write_text("raise SystemExit('the application was imported')")
        settings = ["service.family=my_models", "gates.rerank=always", f"api.write_keys={KEY}"]
        command = [COMMAND, "serve", "--port", "0", *(f"--set={setting}" for setting in settings)]
        env = {**os.environ, **self.strings.env, "COVRAGE_DATA_DIR": str(self.data), "TMPDIR": str(self.scratch)}
        # Nothing listens there, so any call between the service's own parts that used it would fail.
        env |= {"http_proxy": f"http://127.0.0.1:{free_port('127.0.0.1', 0)}", "no_proxy": ""}
        with self._log.open("w") as log:
            self.process = subprocess.Popen(
                command, cwd=folder, env=env, stdout=log, stderr=log, start_new_session=True
            )
        self.started, self.ray_folders = set(), set()

    @property
    def output(self):
        return self._log.read_text()

    def look(self):
        """Notes what it has started so far."""
        with suppress(psutil.Error):
            for child in psutil.Process(self.process.pid).children(recursive=True):
                self.started.add(child)
                self.ray_folders.update(filter(None, [child.environ().get("RAY_TMPDIR")]))
        return self.process.poll() is not None

    def connect(self):
        until(lambda: "Ready at" in self.output or self.process.poll() is not None, 400, "the service")
        assert self.process.poll() is None, self.output
        url = re.search(r"Ready at (\S+)", self.output)[1]
        return httpx.Client(base_url=url, headers={"Authorization": f"Bearer {KEY}"}, timeout=120, trust_env=False)

    def leftovers(self):
        assert len(self.started) > 2 and self.ray_folders
        alive = [process for process in self.started if not ended(process)]
        return [*alive, *filter(os.path.exists, self.ray_folders), *self.scratch.iterdir()]


@pytest.fixture
def serve(tmp_path):
    all_served = []
    yield lambda: all_served.append(Served(tmp_path)) or all_served[-1]
    for served in all_served:
        served.process.kill()
        served.process.wait()


def test_kill_9_leaves_nothing_and_loses_nothing_and_sigterm_drains(serve, tmp_path):
    clips = [write_clip(tmp_path, *pair) for pair in PAIRS[:3]]
    killed = serve()
    with killed.connect() as http:
        assert httpx.get(http.base_url.join("/v1/galleries"), trust_env=False).status_code == 401
        for clip in clips:
            put(http, clip)
    assert killed.strings.events("load-embedder")[0]["home"] == str(Path.home())
    killed.look()
    killed.process.kill()
    until(lambda: not killed.leftovers(), what="the orphans to end")

    stopped = serve()
    with stopped.connect() as http, ThreadPoolExecutor() as threads:
        with stopped.strings.switched("hold-embed_query"):
            answer = threads.submit(search, http, video=clips[0], edit="blue")
            stopped.strings.wait_for("embed_query")
            stopped.look()
            stopped.process.terminate()
            until(lambda: http.get("/readyz").status_code == 503, what="the draining to begin")
            assert search(http, edit="red").json()["detail"] == "the server is stopping"
        result = found(answer.result())
    assert {hit["id"] for hit in result["results"]} == {clip.name for clip in clips[1:]}
    assert (result["trace"]["pool"], result["trace"]["degraded"]) == (2, [])
    assert stopped.process.wait(120) == 0
    assert not stopped.leftovers()
    assert (stopped.data / "milvus.lock").read_text() == "", "Milvus Lite was not closed"
    assert [line.split()[0] for line in stopped.output.splitlines() if line[0] != "{"] == ["Starting", "Ready"]
    assert KEY not in stopped.output


def test_ctrl_c_during_start_up_is_clean(serve):
    served = serve()
    until(lambda: served.look() or len(served.started) > 3)
    os.killpg(served.process.pid, signal.SIGINT)
    assert served.process.wait(120) == 0
    assert not served.leftovers() and "Traceback" not in served.output


def test_a_model_that_cannot_load_is_one_clear_message(serve, tmp_path):
    with Strings(tmp_path).switched("fail-load-embedder"):
        served = serve()
        until(served.look, 400, "the command to end")
    assert served.process.returncode == 1
    assert served.output.splitlines()[-1] == "covrage: the embedder could not start: the checkpoint is missing"
    assert not served.leftovers() and "Traceback" not in served.output


def refusal(*arguments, **env):
    done = covrage("serve", *arguments, env=env, check=False)
    assert done.returncode == 1
    return done.stderr.splitlines()[-1]


def test_a_busy_port_is_refused():
    with socket.create_server(("127.0.0.1", 0)) as busy:
        port = busy.getsockname()[1]
        assert f"port {port} on 127.0.0.1 is in use" in refusal("--port", port)


def test_port_0_is_none_that_the_system_or_ray_may_give_away_before_the_server_listens():
    lowest_ephemeral = int(Path("/proc/sys/net/ipv4/ip_local_port_range").read_text().split()[0])
    highest_of_rays_workers = 19_999
    assert all(highest_of_rays_workers < free_port("127.0.0.1", 0) < lowest_ephemeral for _ in range(50))


def test_data_that_another_process_holds_is_refused(tmp_path):
    owner = Lite(tmp_path)
    assert f"({os.getpid()}) is using the data in {tmp_path}" in refusal(COVRAGE_DATA_DIR=tmp_path)
    owner.close()


def test_listening_beyond_loopback_without_keys_is_refused():
    assert "without API keys" in refusal("--host", "0.0.0.0")


def test_a_ray_address_where_nothing_answers_is_refused():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        assert "no Ray cluster answers" in refusal("--ray", f"127.0.0.1:{closed.getsockname()[1]}")
    assert "HOST:PORT" in refusal("--ray", "127.0.0.1:ray")

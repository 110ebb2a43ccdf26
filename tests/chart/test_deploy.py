"""The no-GPU values, as rendered, on a real Ray cluster with a real Milvus server and the bundled S3 server."""

import asyncio
import json
import os
import re
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import httpx
import pytest
from prometheus_client.parser import text_string_to_metric_families

from cascade.queries import Query
from cascade.settings import Settings
from cascade.storage.opening import open_store
from covrage.blocking import Client
from serve.local.claims import free_port
from tests.chart.helm import render
from tests.chart.monitoring import queries, series_named
from tests.chart.pods import environment, ray_resources
from tests.chart.seaweedfs import seaweedfs
from tests.support.components import ROOT
from tests.support.install_tools import tool
from tests.support.milvus_server import milvus_server
from tests.support.ray_cluster import RayCluster, ray_cluster
from tests.support.videos import write_video
from tests.support.waiting import until

RENDERED_S3 = "http://demo-covrage-s3.video.svc:8333"
RENDERED_MILVUS = "http://demo-covrage-milvus.video.svc:19530"
RENDERED_API = "http://demo-covrage-serve-svc.video.svc:8000"


def variables():
    return environment(render("no-gpu").ray_pods["cpu"]["spec"]["containers"][0], render("no-gpu"))


@dataclass
class Release:
    cluster: RayCluster
    port: int
    milvus: str
    s3: str

    @property
    def url(self):
        return f"http://127.0.0.1:{self.port}"

    def apply(self, rendered):
        """What KubeRay does with `serveConfigV2`."""
        config = json.dumps(rendered.serve_config).replace(RENDERED_S3, self.s3).replace(RENDERED_MILVUS, self.milvus)
        self.cluster.deploy({**json.loads(config), "http_options": {"host": "127.0.0.1", "port": self.port}})

    def helm_test(self, **changed):
        (container,) = render("no-gpu").one("Pod")["spec"]["containers"]
        command = [word.replace(RENDERED_API, self.url) for word in (*container["command"], *container["args"])]
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        env = {"PATH": path, **environment(container, render("no-gpu")), **changed}
        return subprocess.run(command, env=env, cwd=ROOT, capture_output=True, text=True)

    def client(self):
        return Client(self.url, variables()["COVRAGE_API__WRITE_KEYS"])

    def processes(self):
        return {
            name: [replica["pid"] for replica in self.cluster.replicas(name)]
            for name in self.cluster.application()["deployments"]
        }


@pytest.fixture(scope="module")
def s3(tmp_path_factory):
    with seaweedfs(render("no-gpu"), tmp_path_factory.mktemp("s3")) as endpoint:
        yield endpoint


@pytest.fixture(scope="module")
def release(s3, tmp_path_factory):
    rendered = render("no-gpu")
    nodes = [
        {
            "num_cpus": has["CPU"],
            "resources": {name: amount for name, amount in has.items() if name.startswith("covrage-")},
        }
        for has in ray_resources(rendered).values()
    ]
    with milvus_server(tmp_path_factory.mktemp("milvus")) as milvus, ray_cluster(nodes, env=variables()) as cluster:
        release = Release(cluster, free_port("127.0.0.1", 0), milvus.uri, s3)
        release.apply(rendered)
        yield release


@pytest.fixture(scope="module")
def searched(release, tmp_path_factory):
    """Gives the threshold of the bypass gate, as a new search reports it."""
    folder = tmp_path_factory.mktemp("clips")
    with release.client() as client:
        for frames in (5, 6, 7):
            client.add(write_video(folder / f"{frames}.mp4", frames), str(frames), gallery="kept")

        def threshold():
            gates = client.search(Query(video_id="5", edit="make it blue"), gallery="kept").trace.gates
            return next(gate.threshold for gate in gates if gate.name == "bypass")

        threshold()
        yield threshold


def test_the_bundled_s3_server_is_the_version_tested_and_needs_a_key(s3):
    tested = subprocess.run([tool("weed"), "version"], capture_output=True, text=True).stdout.split()
    image = render("no-gpu").one("StatefulSet", "s3")["spec"]["template"]["spec"]["containers"][0]["image"]
    assert image.split(":")[1] in tested
    assert httpx.get(f"{s3}/covrage", trust_env=False).status_code == 403


async def test_one_of_many_conditional_writes_wins_on_the_bundled_s3_server(s3):
    given = render("no-gpu").serve_config["applications"][0]["args"]["store"]
    keys = {
        "access_key_id": variables()["COVRAGE_STORE__OPTIONS__ACCESS_KEY_ID"],
        "secret_access_key": variables()["COVRAGE_STORE__OPTIONS__SECRET_ACCESS_KEY"],
    }
    store = open_store(Settings(store={**given, "options": {**given["options"], "endpoint": s3, **keys}}))
    tag = None
    for turn in range(3):
        contents = [f"{turn} {writer}".encode() for writer in range(16)]
        won = await asyncio.gather(*(store.swap("contested", content, tag) for content in contents))
        stored = await store.read("contested")
        assert sum(won) == 1 and stored.data == contents[won.index(True)]
        tag = stored.tag


def test_helm_test_passes_and_leaves_nothing(release):
    done = release.helm_test()
    assert done.returncode == 0 and done.stdout.endswith("passed\n"), done.stdout + done.stderr
    with release.client() as client:
        assert not [gallery for gallery in client.galleries() if gallery.name != "kept"]


def test_helm_test_fails_with_a_key_that_may_only_read(release):
    done = release.helm_test(WRITE_KEYS=variables()["COVRAGE_API__READ_KEYS"])
    assert done.returncode == 1 and re.fullmatch(r"failed: .*key.*\n", done.stderr)


def test_the_api_and_rays_dashboard_need_their_keys(release):
    for url in (f"{release.url}/v1/galleries", f"{release.cluster.dashboard_url}/api/serve/applications/"):
        assert httpx.get(url, trust_env=False, timeout=60).status_code == 401
    shown = release.cluster.rest("GET").text
    assert not [name for name, value in variables().items() if len(value) > 30 and value in shown]


def test_replicas_stay_off_the_head(release):
    nodes = {replica["node_id"] for name in release.processes() for replica in release.cluster.replicas(name)}
    assert nodes == {release.cluster.nodes[1]["id"]}


def test_a_changed_threshold_is_applied_in_place(release, searched):
    before = release.processes()
    assert searched() != 0.99
    release.apply(render("no-gpu", "gates.bypass_margin=0.99"))
    until(lambda: searched() == 0.99, what="the new threshold")
    assert release.processes() == before


def test_each_series_that_the_alerts_and_dashboard_name_is_exported(release, searched):
    wanted = {series for query in queries() for series in series_named(query)}
    assert len(wanted) > 10

    def lacking():
        families = text_string_to_metric_families(release.cluster.metrics())
        samples = [sample for family in families for sample in family.samples]
        return {
            (name, labels)
            for name, labels in wanted
            if not any(sample.name == name and labels <= sample.labels.keys() for sample in samples)
        }

    try:
        until(lambda: not lacking(), 60)
    except AssertionError:
        pytest.fail(f"not exported: {lacking()}")

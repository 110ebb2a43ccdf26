"""The whole cascade on five nodes, three with a declared GPU, deployed from the config that `covrage serve` prints."""

import copy
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest
import yaml

from cascade.settings import Settings
from serve.local.claims import free_port
from tests.service.clips import PAIRS, log_entries, put, write_clip
from tests.service.puppets import Strings
from tests.support.cli import covrage
from tests.support.collector import collecting
from tests.support.ray_cluster import ray_cluster
from tests.support.waiting import until

KEY = "a-key-that-only-the-nodes-hold"
DEEP = {"video_id": "red-green.mp4", "edit": "blue"}
"""A search that crosses every stage."""

# `front` and `back` part the API from the replicas that take its uploads. GPU nodes offer both, so only our own
# resources keep those replicas off them.
_GPU_NODE = {"num_cpus": 16, "num_gpus": 1}
NODES = {
    "front": {"num_cpus": 4, "resources": {"covrage-cpu": 1, "front": 1}},
    "back": {"num_cpus": 4, "resources": {"covrage-cpu": 1, "back": 9}},
    **{
        role: {**_GPU_NODE, "resources": {f"covrage-{role}": 1, "front": 9, "back": 9}}
        for role in ("embedder", "reranker", "generator")
    },
}


@pytest.fixture(scope="package")
def strings(tmp_path_factory):
    return Strings(tmp_path_factory.mktemp("strings"))


@pytest.fixture(scope="package")
def clips(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clips")
    return [write_clip(folder, *pair) for pair in PAIRS]


@pytest.fixture(scope="package")
def values(tmp_path_factory, clips):
    return {
        "profile": "paper",
        "data_dir": str(tmp_path_factory.mktemp("data")),
        "gates": {"rerank": "always", "expand": "always", "max_pool": 10, "verify": "always", "cluster_size": 2},
        "api": {"fetch_from": [str(clips[0].parent)]},
        "qwen": {"health_seconds": 4},
        "service": {
            "family": "tests.service.puppets",
            # These tests repeat one search, and watch the models answer it.
            "cache_bytes": 0,
            "health_seconds": 1,
            "replacement_seconds": 120,
            "log_level": "debug",
            **{name: {"max_replicas": 1} for name in ("api", "ingestion", "embedder", "generator")},
            "cascade": {"max_replicas": 1, "concurrency": 8, "queue": 2},
            "transcriber": {"max_replicas": 1, "upscale_seconds": 0, "downscale_seconds": 5},
            "reranker": {"max_replicas": 1, "gpus": 0.5},
        },
    }


@pytest.fixture(scope="package")
def settings(values):
    return Settings(**values)


@pytest.fixture(scope="package")
def config(values, tmp_path_factory):
    file = tmp_path_factory.mktemp("config") / "settings.yaml"
    file.write_text(yaml.safe_dump(values))
    port = free_port("127.0.0.1", 0)
    printed = covrage("serve", "--print-config", "--config", file, "--port", port, env={"COVRAGE_DATA_DIR": ""})
    config = yaml.safe_load(printed.stdout)
    # These nodes share one set of ports.
    config["proxy_location"] = "HeadOnly"
    for name, side in {"api": "front", "cascade": "back", "ingestion": "back"}.items():
        entry(config, name)["ray_actor_options"]["resources"][side] = 1
    return config


@pytest.fixture(scope="package")
def collector():
    with collecting() as collector:
        yield collector


@pytest.fixture(scope="package")
def cluster(strings, config, collector):
    # Only a request that comes with a sampled `traceparent` is exported.
    tracing = {**collector.env, "OTEL_TRACES_SAMPLER": "parentbased_always_off"}
    with ray_cluster(list(NODES.values()), env={**strings.env, **tracing, "COVRAGE_API__WRITE_KEYS": KEY}) as cluster:
        cluster.deploy(config)
        yield cluster


@pytest.fixture(scope="package")
def connection(cluster, config, clips):
    url = f"http://127.0.0.1:{config['http_options']['port']}"
    with httpx.Client(base_url=url, headers={"Authorization": f"Bearer {KEY}"}, timeout=180, trust_env=False) as http:
        until(lambda: http.get("/readyz").is_success)
        for clip in clips[:12]:
            put(http, clip)
        yield http


@pytest.fixture
def http(connection, strings):
    strings.forget()
    return connection


@pytest.fixture
def background():
    with ThreadPoolExecutor(32) as threads:
        yield threads.submit


@pytest.fixture
def redeploy(cluster, config, connection):
    """Changes one deployment's entry until the test ends."""

    def redeploy(name, **changes):
        changed = copy.deepcopy(config)
        entry(changed, name).update(changes)
        cluster.deploy(changed)

    yield redeploy
    cluster.deploy(config)
    until(lambda: not connection.post("/v1/galleries/default/search", json=DEEP).json()["trace"]["degraded"])


def entry(config, name):
    (found,) = (entry for entry in config["applications"][0]["deployments"] if entry["name"] == name)
    return found


def logged(cluster):
    return [entry for file in cluster.logs.glob("worker-*.err") for entry in log_entries(file.read_text())]

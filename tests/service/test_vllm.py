"""Real vLLM engines inside replicas, put on a running cluster by `covrage serve --ray`."""

import httpx
import pytest
import yaml

from serve.local.claims import free_port
from tests.service.clips import PAIRS, found, put, search, write_clip
from tests.support import tiny_qwen
from tests.support.cli import covrage
from tests.support.components import outside_data
from tests.support.ray_cluster import ray_cluster


@pytest.fixture(scope="module")
def cluster():
    tiny_qwen.need("vllm")
    with ray_cluster(dashboard=False, env=tiny_qwen.ENVIRONMENT) as cluster:
        yield cluster


def test_a_cluster_without_the_gpus_is_refused_instead_of_waited_for(cluster):
    done = covrage("serve", "--ray", cluster.address, "--profile", "paper", env=cluster.env, check=False)
    assert done.returncode == 1 and "the models need 3 GPUs, and Ray has 0" in done.stderr


@pytest.fixture(scope="module")
def http(cluster, tmp_path_factory):
    folder = tmp_path_factory.mktemp("service")
    settings = tiny_qwen.tiny_settings(
        # Random weights would open the gates by chance.
        gates={"rerank": "always", "verify": "always", "cluster_size": 2},
        service={role: {"gpus": 0} for role in ("embedder", "reranker", "generator")},
    )
    (folder / "settings.yaml").write_text(yaml.safe_dump(settings))
    port = free_port("127.0.0.1", 0)
    env = {**cluster.env, "COVRAGE_DATA_DIR": folder / "data"}
    covrage("serve", "--ray", cluster.address, "--port", port, "--config", folder / "settings.yaml", env=env)
    with httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=300, trust_env=False) as http:
        yield http


@pytest.mark.parametrize("kind", ["drawn", "real"])
def test_one_search_crosses_every_stage(http, tmp_path, kind):
    if kind == "real":
        source, *clips = sorted(outside_data("clips").iterdir(), key=lambda file: file.stat().st_size)[:4]
    else:
        source, *clips = [write_clip(tmp_path, *pair) for pair in PAIRS[:4]]
    for clip in clips:
        put(http, clip, kind)
    result = found(search(http, kind, video=source, edit="make it blue"))
    trace = result["trace"]
    assert trace["degraded"] == []
    assert (trace["profile"], trace["decomposed"], trace["pool"]) == ("paper", "early", 3)
    assert trace["description"] and trace["checked"]
    assert {"embed", "describe", "rerank", "verify"} <= trace["calls"].keys()
    assert sorted(hit["video"] for hit in result["results"]) == sorted(clip.name for clip in clips)
    assert len({hit["similarity"] for hit in result["results"]}) == 3
    assert len({hit["relevance"] for hit in result["results"]}) == 3

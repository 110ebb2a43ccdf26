import re

import grpc
import httpx
import psutil
import pytest

from tests.service.clips import found, search
from tests.service.cluster.conftest import DEEP, KEY, logged
from tests.support.components import ROOT
from tests.support.metrics import samples, total
from tests.support.waiting import until


def test_the_metrics_page_gathers_what_a_search_did_on_every_node(http, strings):
    watched = [
        ("searches_total", {"outcome": "degraded"}),
        ("stage_seconds_count", {"stage": "rerank"}),
        ("model_calls_total", {"stage": "rerank"}),
        ("gate_decisions_total", {"gate": "terse", "holds": "true"}),
        ("degraded_total", {"stage": "verify", "reason": "failed"}),
        ("calls_total", {"deployment": "generator", "method": "verify", "outcome": "failed"}),
        ("cache_lookups_total", {"deployment": "reranker", "result": "hit"}),
    ]

    def lagging():
        now = samples(http)
        return [name for name, labels in watched if total(now, name, **labels) <= total(before, name, **labels)]

    before = samples(http)
    with strings.switched("fail-verify"):
        found(search(http, **DEEP))
        found(search(http, **DEEP))
    until(lambda: not lagging(), what="the metrics to grow")


def test_every_metric_in_the_docs_is_exported(http):
    named = set(re.findall(r"`(ray_(?:covrage|serve)_\w+)`", (ROOT / "docs/service.md").read_text()))
    assert len(named) > 10
    found(search(http, **DEEP))
    until(lambda: named <= {sample.name.removesuffix("_bucket") for sample in samples(http)}, what="every metric")


def test_one_request_id_runs_through_the_logs_of_every_deployment(cluster, http):
    request_id = search(http, **DEEP).headers["X-Request-ID"]

    def entries():
        return [entry for entry in logged(cluster) if entry["request_id"] == request_id]

    (request,) = until(lambda: [entry for entry in entries() if entry["message"] == "request"])
    assert (request["status"], request["path"]) == (200, "/v1/galleries/default/search")
    reached = {entry["deployment"] for entry in entries()}
    assert reached == {"api", "cascade", "gallery", "embedder", "reranker", "generator"}


def test_the_key_reaches_the_api_and_neither_rays_config_nor_any_log(cluster, http):
    assert httpx.get(http.base_url.join("/v1/galleries"), trust_env=False).status_code == 401
    assert http.get("/v1/galleries").is_success
    assert KEY not in cluster.rest("GET").text
    assert not [file for file in cluster.logs.rglob("*") if file.is_file() and KEY.encode() in file.read_bytes()]


def test_the_token_guards_the_dashboard_but_not_the_metrics_port(cluster):
    assert httpx.get(f"{cluster.dashboard_url}/api/serve/applications/", trust_env=False).status_code == 401
    assert httpx.get(cluster.nodes[0]["metrics_url"], timeout=60, trust_env=False).status_code == 200


def answer_without_token(port, method):
    with grpc.insecure_channel(f"127.0.0.1:{port}") as channel, pytest.raises(grpc.RpcError) as refusal:
        channel.unary_unary(method)(b"", timeout=60)
    return refusal.value.code()


def test_the_token_guards_the_control_store(cluster):
    port = cluster.address.rpartition(":")[2]
    assert answer_without_token(port, "/ray.rpc.NodeInfoGcsService/GetAllNodeInfo") == grpc.StatusCode.UNAUTHENTICATED


@pytest.mark.parametrize("method", ["serve.ASGIService/HandleRequest", "rpc.CoreWorkerService/NumPendingTasks"])
def test_the_token_guards_the_ports_of_a_replica(cluster, method):
    replica = psutil.Process(cluster.replicas("cascade")[0]["pid"])
    ports = {held.laddr.port for held in replica.net_connections() if held.status == psutil.CONN_LISTEN}
    # Each of its two ports has one of the two services.
    answers = {answer_without_token(port, f"/ray.{method}") for port in ports}
    assert answers == {grpc.StatusCode.UNAUTHENTICATED, grpc.StatusCode.UNIMPLEMENTED}

"""Traces from `covrage serve --ray none`, as a collector on loopback receives them."""

import signal
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from serve import tracing
from tests.api.test_single_process import Served
from tests.service.clips import found, put, search
from tests.service.tracing import HELD_SECONDS, ROOT, breakdown_of, search_with_a_slow_embedder, traced_search
from tests.support.collector import collecting, new_trace
from tests.support.waiting import until

KEY = "a-secret-key-of-sufficient-length"
DEEP = {"video_id": "red.mp4", "edit": "secretly blue"}
SETTINGS = ("gates.rerank=always", "gates.verify=always", "service.cache_bytes=0", "service.cascade.concurrency=1")


@pytest.fixture(scope="module")
def collector():
    with collecting() as collector:
        yield collector


@pytest.fixture(scope="module")
def server(collector, clips, tmp_path_factory):
    variables = {
        **collector.env,
        "OTEL_SERVICE_NAME": "video-search",
        "OTEL_EXPORTER_OTLP_HEADERS": "x-team=video",
        # An export to a collector that never answers outlasts any test.
        "OTEL_EXPORTER_OTLP_TIMEOUT": "3600",
        "OTEL_BSP_MAX_QUEUE_SIZE": "200",
        "OTEL_BSP_MAX_EXPORT_BATCH_SIZE": "50",
        "COVRAGE_API__WRITE_KEYS": KEY,
    }
    with pytest.MonkeyPatch.context() as patch:
        for name, value in variables.items():
            patch.setenv(name, value)
        arguments = ["--ray=none", "--profile=paper", *(f"--set={setting}" for setting in SETTINGS)]
        served = Served(tmp_path_factory.mktemp("traced"), arguments)
    try:
        served.http.headers["Authorization"] = f"Bearer {KEY}"
        for colour in ("red", "green", "blue"):
            put(served.http, clips[colour])
        yield served
    finally:
        served.process.kill()
        served.process.wait()


@pytest.fixture
def served(server):
    server.strings.forget()
    return server


def test_a_search_continues_its_callers_trace_with_a_span_for_each_stage(served, collector, clips):
    stages = [f"search > {stage}" for stage in ("cascade queue", "embed", "search", "describe", "rerank", "verify")]
    wanted = [*stages, "embed > decoder sample", "embed > embed_query > embedder", "find source > decoder scan"]
    trace, spans = traced_search(served.http, collector, wanted, video=clips["yellow"], edit="blue")
    assert spans[f"{ROOT} > search"].attributes["covrage.gallery"] == "default"
    assert spans[f"{ROOT} > search > embed > decoder sample"].attributes == {"covrage.activity": "decoding"}
    assert spans[ROOT].resource["service.name"] == "video-search"
    assert {(path, headers["x-team"]) for path, headers, _ in collector.requests} == {("/v1/traces", "video")}
    assert [served.logged(message)[-1]["trace_id"] for message in ("search", "request")] == [trace, trace]


def test_a_request_begins_a_trace_unless_its_caller_has_one_that_is_not_sampled(served, collector):
    unsampled, headers = new_trace(flags="00")
    found(search(served.http, headers=headers, **DEEP))
    assert served.logged("search")[-1]["trace_id"] == unsampled
    for headers in ({}, {"traceparent": "00-not-a-trace"}):
        found(search(served.http, headers=headers, **DEEP))
        assert collector.paths(served.logged("search")[-1]["trace_id"], "verify")[ROOT].parent == ""
    assert unsampled not in {span.trace for span in collector.spans}


def test_spans_name_a_failure_and_hold_nothing_private(served, collector):
    assert "secret" in found(search(served.http, **DEEP))["trace"]["description"]
    with served.strings.switched("fail-score"):
        _, spans = traced_search(served.http, collector, ["rerank > page"], **DEEP)
    rerank = spans[f"{ROOT} > search > rerank"]
    assert (rerank.failed, rerank.attributes, spans[ROOT].failed) == (True, {"error.type": "RuntimeError"}, False)

    link = served.http.post("/v1/galleries/default/links", json={"ids": ["red.mp4"]}).json()["links"][0]["thumbnail"]
    trace, headers = new_trace()
    assert served.http.get(link, headers=headers).is_success
    assert search(served.http, headers=headers, video_id="secret.mp4", edit="blue").status_code == 404
    assert served.http.get("/secret?secret=1", headers=headers).status_code == 404
    collector.paths(trace, "GET /v1/galleries/{gallery}/thumbnail", ROOT, "GET")
    sent = b"".join(body for _, _, body in collector.requests).decode("latin-1")
    assert [it for it in ("secret", "red.mp4", "strings were cut", link.rpartition("=")[2]) if it in sent] == []


def test_the_response_tells_waiting_decoding_and_the_model_apart(served, clips):
    with ThreadPoolExecutor() as threads:
        slow = search_with_a_slow_embedder(served.http, served.strings, threads.submit, video=clips["red"], edit="blue")
        assert slow["embed"]["model"] >= HELD_SECONDS and "waiting" not in slow["embed"]
        assert slow["embed"]["decoding"] > 0 and slow["prepare"]["decoding"] > 0

        served.strings.forget()
        with served.strings.switched("hold-embed_query"):
            threads.submit(search, served.http, **DEEP)
            served.strings.wait_for("embed_query")
            queued = threads.submit(search, served.http, **DEEP)
            # This one has waited behind the same search when it gives up.
            assert search(served.http, **DEEP, deadline_ms=500).status_code == 408
            time.sleep(HELD_SECONDS)
        assert breakdown_of(found(queued.result())["trace"])["prepare"]["waiting"] >= HELD_SECONDS


def test_a_collector_that_hangs_holds_up_neither_searches_nor_the_exit(served, collector):
    collector.answering.clear()
    before = len(collector.requests)
    until(lambda: found(search(served.http, **DEEP)) and len(collector.requests) > before, what="an export")
    until(lambda: found(search(served.http, **DEEP)) and "Queue full" in served.output, what="spans to be dropped")
    assert not found(search(served.http, **DEEP))["trace"]["degraded"]
    served.process.send_signal(signal.SIGTERM)
    assert served.process.wait(120) == 0 and not collector.answering.is_set()


@pytest.mark.parametrize(
    ("variables", "warning"),
    [
        ({"OTEL_EXPORTER_OTLP_ENDPOINT": "", "OTEL_TRACES_EXPORTER": "otlp", "OTEL_SERVICE_NAME": "search"}, None),
        ({"OTEL_TRACES_EXPORTER": "none"}, None),
        ({"OTEL_SDK_DISABLED": "TRUE"}, None),
        ({"OTEL_TRACES_EXPORTER": "zipkin"}, "must be otlp or none, not zipkin"),
        ({"OTEL_EXPORTER_OTLP_PROTOCOL": "grpc"}, "must be http/protobuf, not grpc"),
        ({"OTEL_EXPORTER_OTLP_TRACES_ENDPOINT": "127.0.0.1:4318"}, "must be a URL"),
        ({"OTEL_BSP_MAX_QUEUE_SIZE": "-1"}, "max_queue_size"),
    ],
)
def test_tracing_stays_off_without_an_endpoint_or_with_a_wrong_value(
    collector, monkeypatch, caplog, variables, warning
):
    for name, value in {**collector.env, **variables}.items():
        monkeypatch.setenv(name, value)
    assert tracing.from_environment("api", "1") is None
    assert [warning in record.error for record in caplog.records] == ([True] if warning else [])

import os
import signal
from concurrent.futures import as_completed

import psutil
import pytest

from tests.service.clips import found, outcome, put, search
from tests.service.cluster.conftest import DEEP
from tests.support.waiting import ended, until


def pid_of(cluster, deployment):
    return until(lambda: cluster.replicas(deployment))[0]["pid"]


def test_a_failing_reranker_leaves_the_embedding_order(http, strings):
    with strings.switched("fail-score"):
        result = found(search(http, **DEEP))
    (degraded,) = result["trace"]["degraded"]
    assert degraded["stage"] == "rerank" and "strings were cut" in degraded["detail"]
    assert [hit["rank"] for hit in result["results"]] == [hit["ranks"]["embedding"] for hit in result["results"]]


def test_a_failing_embedder_is_503(http, strings):
    with strings.switched("fail-embed_query"):
        response = search(http, **DEEP)
    assert response.status_code == 503 and "Retry-After" in response.headers


@pytest.mark.parametrize("deployment", ["reranker", "cascade", "gallery"])
def test_a_search_outlives_a_killed_replica(cluster, http, strings, background, deployment):
    expected = outcome(found(search(http, **DEEP)))
    strings.forget()
    held = "embed_query" if deployment == "gallery" else "score"
    with strings.switched(f"hold-{held}"):
        answer = background(search, http, **DEEP)
        strings.wait_for(held)
        os.kill(pid_of(cluster, deployment), signal.SIGKILL)
    assert outcome(found(answer.result())) == expected


def test_an_upload_outlives_a_killed_ingestion_replica(cluster, http, strings, background, clips):
    with strings.switched("hold-embed_clip"):
        added = background(put, http, clips[15], "survivors")
        strings.wait_for("embed_clip")
        replica = psutil.Process(pid_of(cluster, "ingestion"))
        decoders = replica.children(recursive=True)
        replica.kill()
    added.result()
    assert [hit["id"] for hit in found(search(http, "survivors", edit="red"))["results"]] == [clips[15].name]
    assert decoders
    until(lambda: all(map(ended, decoders)))


@pytest.mark.parametrize("fault", ["dead", "hang"])
def test_a_dead_or_hung_model_is_replaced_and_its_call_sent_again(cluster, http, strings, fault):
    broken = pid_of(cluster, "reranker")
    with strings.switched(f"{fault}-{broken}"):
        trace = found(search(http, **DEEP))["trace"]
    assert (trace["pool"], trace["degraded"]) == (10, [])
    assert pid_of(cluster, "reranker") != broken


def test_the_service_is_not_ready_without_an_embedder(cluster, http, strings):
    with strings.switched("hold-load-embedder"):
        os.kill(pid_of(cluster, "embedder"), signal.SIGKILL)
        until(lambda: http.get("/readyz").status_code == 503)
        assert http.get("/healthz").is_success
    until(lambda: http.get("/readyz").is_success)
    found(search(http, **DEEP))


def test_a_full_queue_refuses_while_the_admitted_searches_wait(http, strings, background):
    with strings.switched("hold-score"):
        admitted = []
        for count in range(1, 9):
            admitted.append(background(search, http, **DEEP))
            strings.wait_for("score", count=count)
        beyond = as_completed([background(search, http, **DEEP) for _ in range(6)])
        refused = [next(beyond).result() for _ in range(4)]
        assert http.get("/readyz").is_success
    assert {(response.status_code, "Retry-After" in response.headers) for response in refused} == {(429, True)}
    assert [found(answer.result())["trace"]["degraded"] for answer in [*admitted, *beyond]] == [[]] * 10

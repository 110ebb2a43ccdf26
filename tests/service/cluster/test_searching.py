import json
import os
import struct
import subprocess
import sys
from http.client import HTTPConnection
from pathlib import Path

import pytest

from cascade.engine import Engine
from cascade.format.frame_loader import frame_loader
from cascade.queries import Query
from tests.service.clips import found, outcome, put, rankings, search
from tests.service.cluster.conftest import DEEP, NODES
from tests.support.roles import ColourModels
from tests.support.waiting import until

STREAM = {"Accept": "text/event-stream"}


def first_replicas(cluster):
    """The transcriber is left out, as it usually has none."""
    return {name: cluster.replicas(name)[0] for name in cluster.application()["deployments"] if name != "transcriber"}


def test_each_role_lands_on_its_own_nodes(cluster, http, strings):
    names = {node["id"]: name for node, name in zip(cluster.nodes, NODES, strict=True)}
    placed = {name: names[replica["node_id"]] for name, replica in first_replicas(cluster).items()}
    assert placed.pop("gallery") in ("front", "back")
    assert placed == {
        "api": "front",
        "cascade": "back",
        "ingestion": "back",
        **{role: role for role in ("embedder", "reranker", "generator")},
    }
    found(search(http, **DEEP))
    assert {strings.events(method)[0]["gpu"] for method in ("embed_query", "score", "describe")} == {"0"}


async def test_every_stage_gives_what_the_library_gives(http, settings, clips, tmp_path):
    here = settings.model_copy(update={"data_dir": tmp_path})
    async with Engine.open(here, models=ColourModels(frame_loader(here))) as engine:
        for clip in clips[:12]:
            await engine.add(clip, clip.name)
        by_id = await engine.search(Query(**DEEP))
        by_file = await engine.search(Query(edit="yellow"), clips[20])
    assert all(by_id.trace.calls.values()) and not by_id.trace.degraded
    assert outcome(found(search(http, **DEEP))) == outcome(by_id.model_dump())
    assert outcome(found(search(http, video=clips[20], edit="yellow"))) == outcome(by_file.model_dump())


def test_candidates_travel_as_keys_and_a_page_to_one_replica_is_one_call(http, strings):
    found(search(http, **DEEP))
    pages = [event["clips"] for event in strings.events("score")]
    assert [len(page) for page in pages] == [5, 5]
    assert not any(clip["pixels"] for page in pages for clip in page)


def test_an_upload_of_several_chunks_crosses_nodes_whole_and_leaves_no_copy(cluster, http, clips, tmp_path):
    padding = os.urandom(17 << 20)
    large = tmp_path / "large.mp4"
    large.write_bytes(clips[0].read_bytes() + struct.pack(">I4s", len(padding) + 8, b"free") + padding)
    put(http, large, "large")
    stored = http.get("/v1/galleries/large/media", params={"id": large.name, "original": True})
    assert stored.content == large.read_bytes()
    until(lambda: not any(Path(cluster.env["TMPDIR"]).glob("covrage-*")), what="the copies to go")


def test_an_error_crosses_deployments_with_its_status_and_message(http, tmp_path):
    missing = search(http, video_id="nowhere.mp4", edit="blue")
    assert missing.status_code == 404
    assert "nowhere.mp4" in missing.json()["detail"] and "Traceback" not in missing.text
    (tmp_path / "notes.mp4").write_text("not a video")
    refused = search(http, video=tmp_path / "notes.mp4", edit="blue", headers=STREAM)
    assert refused.status_code in (415, 422) and "/tmp" not in refused.text


def test_a_stream_sends_the_embedding_ranking_while_the_reranker_works(http, strings):
    with strings.switched("hold-score"):
        request = http.build_request("POST", "/v1/galleries/default/search", json=DEEP, headers=STREAM)
        sent = rankings(http.send(request, stream=True).iter_lines())
        assert next(sent)["trace"]["ranking"] == "embedding"
    reranked, final = sent
    assert reranked["trace"]["ranking"] == "reranked"
    assert outcome(final) == outcome(found(search(http, **DEEP)))


@pytest.mark.parametrize("accept", ["application/json", "text/event-stream"])
@pytest.mark.parametrize("method", ["embed_query", "score", "verify"])
def test_a_client_that_leaves_stops_the_model(http, strings, method, accept):
    client = HTTPConnection(http.base_url.host, http.base_url.port)
    headers = {"Authorization": http.headers["Authorization"], "Accept": accept, "Content-Type": "application/json"}
    with strings.switched(f"hold-{method}"):
        client.request("POST", "/v1/galleries/default/search", json.dumps(DEEP), headers)
        strings.wait_for(method)
        assert not strings.events(method, "been cancelled")
        client.close()
        strings.wait_for(method, "been cancelled")


def test_a_deadline_stops_the_model_and_keeps_the_ranking_so_far(http, strings):
    with strings.switched("hold-score"):
        # However slow the machine, some deadline is long enough for the search to reach the reranker.
        for seconds in (1, 2, 4, 8, 16, 32, 64, 128):
            answer = search(http, **DEEP, deadline_ms=1000 * seconds)
            if strings.events("score") and answer.is_success:
                break
        trace = found(answer)["trace"]
        strings.wait_for("score", "been cancelled")
    assert [(cut["stage"], cut["reason"]) for cut in trace["degraded"]] == [("rerank", "deadline")]


def test_thresholds_change_without_restarting_any_replica(cluster, http, redeploy):
    def pids():
        return {name: replica["pid"] for name, replica in first_replicas(cluster).items()}

    before = pids()
    redeploy(
        "cascade", user_config={"policy": "grounded", "gates": {"rerank": "always", "page_size": 3, "expand": "off"}}
    )
    until(lambda: found(search(http, **DEEP))["trace"]["pool"] == 3)
    assert found(search(http, **DEEP))["trace"]["policy"] == http.get("/v1/info").json()["policy"] == "grounded"
    assert pids() == before


def test_another_process_can_borrow_the_models(cluster, http):
    script = f"""
import asyncio
from serve.deployments.cluster import cluster_models

async def main():
    async with cluster_models({cluster.address!r}) as (settings, models):
        vector = await (await models.embedder()).embed_query(None, "blue")
        print(settings.profile, settings.gates["max_pool"], settings.api.has_keys, vector.argmax())

asyncio.run(main())
"""
    done = subprocess.run([sys.executable, "-c", script], env=cluster.env, capture_output=True, text=True)
    assert done.stdout.split() == ["paper", "10", "False", "2"], done.stderr

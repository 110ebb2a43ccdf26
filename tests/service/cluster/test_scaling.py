from collections import Counter

from cascade.settings import Settings
from serve.deployments.plan import options
from tests.service.clips import found, outcome, put, search
from tests.service.cluster.conftest import DEEP, logged
from tests.support.speech import talking_video
from tests.support.waiting import until


def scaling(name, **size):
    settings = Settings(profile="paper", service={name: {"upscale_seconds": 0, "downscale_seconds": 2, **size}})
    return options(name, settings)["autoscaling_config"]


def test_the_reranker_scales_up_under_load_and_back_down(cluster, http, strings, redeploy, background):
    redeploy("reranker", autoscaling_config=scaling("reranker", max_replicas=2, target=2))
    assert len(cluster.replicas("reranker")) == 1
    with strings.switched("hold-score"):
        answers = []
        for count in range(1, 7):
            answers.append(background(search, http, **DEEP))
            strings.wait_for("score", count=count)
        until(lambda: len(cluster.replicas("reranker")) == 2, what="a second reranker")
    assert not any(found(answer.result())["trace"]["degraded"] for answer in answers)
    until(lambda: len(cluster.replicas("reranker")) == 1, what="the second reranker to go")


def test_a_page_spreads_over_replicas_and_a_clip_keeps_to_its_own(http, strings, redeploy):
    def placement():
        strings.forget()
        assert outcome(found(search(http, **DEEP))) == expected
        return {clip["id"]: event["pid"] for event in strings.events("score") for clip in event["clips"]}

    expected = outcome(found(search(http, **DEEP)))
    redeploy("reranker", autoscaling_config=scaling("reranker", min_replicas=2, max_replicas=2))
    until(lambda: len(set(placement().values())) == 2)
    first = placement()
    assert sorted(Counter(first.values()).values()) in ([4, 6], [5, 5])
    assert [placement() for _ in range(3)] == [first] * 3


def test_a_query_wakes_a_generator_at_zero_without_waiting_for_it(cluster, http, strings, redeploy):
    with strings.switched("hold-load-generator"):
        redeploy("generator", autoscaling_config=scaling("generator", min_replicas=0, max_replicas=1))
        until(lambda: not cluster.application()["deployments"]["generator"]["replicas"], what="the generator to go")
        assert not strings.events("load-generator") and http.get("/readyz").is_success
        trace = found(search(http, **DEEP))["trace"]
        assert trace["pool"] == 10
        assert {cut["stage"] for cut in trace["degraded"]} == {"describe", "verify"}
        assert all("warming up" in cut["detail"] for cut in trace["degraded"])
        strings.wait_for("load-generator")
    until(lambda: found(search(http, **DEEP))["trace"]["description"], what="a description")


def test_the_transcriber_runs_only_while_there_is_speech_to_hear(cluster, http, strings, tmp_path):
    assert not cluster.replicas("transcriber")
    put(http, talking_video(tmp_path / "talk.mp4"), "talks")
    with strings.switched("fail-load-transcriber"):
        refused = http.post("/v1/galleries/talks/transcribe", params={"video": "talk.mp4"})
    assert "the checkpoint is missing" in refused.json()["detail"] and http.get("/readyz").is_success
    assert found(http.post("/v1/galleries/talks/transcribe"))["transcribed"] == 1
    assert [hit["video"] for hit in found(search(http, "talks", said="red boat"))["results"]] == ["talk.mp4"]
    until(lambda: not cluster.replicas("transcriber"), what="the transcriber to go")


def test_an_import_fans_out_and_leaves_the_embedder_free_for_searches(cluster, http, strings, redeploy, clips):
    redeploy("ingestion", autoscaling_config=scaling("ingestion", min_replicas=2, max_replicas=2))
    with strings.switched("hold-embed_clip"):
        started = http.post("/v1/galleries/imported/imports", json={"sources": [str(clip) for clip in clips[:8]]})
        strings.wait_for("embed_clip", count=2)
        assert not found(search(http, **DEEP))["trace"]["degraded"]
        assert len(strings.events("embed_clip")) == 2
    status = until(lambda: (now := http.get(started.headers["Location"]).json())["state"] == "done" and now)
    assert (status["succeeded"], status["errors"]) == (8, [])
    assert len({entry["replica"] for entry in logged(cluster) if entry.get("method") == "ingest"}) == 2

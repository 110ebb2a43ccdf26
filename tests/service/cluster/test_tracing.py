import time

import pytest

from tests.service.clips import found, search
from tests.service.cluster.conftest import DEEP, KEY, logged
from tests.service.tracing import HELD_SECONDS, breakdown_of, search_with_a_slow_embedder, traced_search
from tests.support.collector import new_trace
from tests.support.waiting import until

# A call has a span in its caller, and one in the replica that takes it.
CALLS = [
    "search > embed > embed_query > embedder.embed_query > embedder queue",
    "search > embed > embed_query > embedder.embed_query > embedder.embed_query > embedder",
    "search > search > gallery.nearest > gallery.nearest",
    "search > describe > description > generator.describe > generator.describe > generator",
    "search > rerank > page > reranker.score > reranker.score > reranker",
    "search > verify > verdict > generator.verify > generator.verify > generator",
    "cascade queue",
]


@pytest.mark.parametrize("accept", ["application/json", "text/event-stream"])
def test_one_trace_follows_a_search_across_the_deployments(cluster, http, collector, accept):
    trace, spans = traced_search(http, collector, CALLS, accept, video_id=DEEP["video_id"], edit="secretly blue")
    deployments = {span.resource["covrage.deployment"] for span in spans.values()}
    assert deployments == {"api", "cascade", "embedder", "gallery", "generator", "reranker"}
    until(lambda: {line["deployment"] for line in logged(cluster) if line.get("trace_id") == trace} == deployments)
    sent = b"".join(body for _, _, body in collector.requests).decode("latin-1")
    assert [private for private in ("secretly", KEY, DEEP["video_id"]) if private in sent] == []


def test_the_sampler_decides_for_every_deployment_and_an_error_marks_its_span(http, collector):
    known = {span.trace for span in collector.spans}
    found(search(http, **DEEP))
    trace, headers = new_trace()
    assert search(http, headers=headers, video_id="nowhere.mp4", edit="blue").status_code == 404
    spans = collector.paths(trace, "cascade.search > cascade.search > search > find source")
    failed = {(it.resource["covrage.deployment"], it.name) for it in spans.values() if it.failed}
    assert failed >= {("api", "cascade.search"), ("cascade", "cascade.search")}
    assert {span.trace for span in collector.spans} == {*known, trace}


def test_the_response_tells_a_replicas_decoding_from_its_model(http, strings, background, clips):
    slow = search_with_a_slow_embedder(http, strings, background, video=clips[21], edit="blue")
    assert slow["embed"]["model"] >= HELD_SECONDS and slow["embed"]["decoding"] > 0
    assert slow["search"]["storage"] > 0 and "model" not in slow["search"]


def test_the_response_tells_a_wait_for_a_replica_from_its_model(http, strings, background, redeploy):
    redeploy("reranker", max_ongoing_requests=1)
    with strings.switched("hold-score"):
        first = background(search, http, **DEEP)
        strings.wait_for("score")
        second = background(search, http, **DEEP)
        strings.wait_for("embed_query", count=2)
        # This one waits in the same queue, until its deadline.
        for seconds in (1, 2, 4, 8, 16, 32, 64):
            cut = search(http, **DEEP, deadline_ms=1000 * seconds)
            if cut.is_success and "rerank" in cut.json()["trace"]["seconds"]:
                break
        time.sleep(HELD_SECONDS)
    held, queued, cut = (breakdown_of(found(it)["trace"])["rerank"] for it in (first.result(), second.result(), cut))
    assert held["model"] >= HELD_SECONDS and queued["waiting"] >= HELD_SECONDS
    assert max(cut, key=cut.get) == "waiting"

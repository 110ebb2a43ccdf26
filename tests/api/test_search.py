import json
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from cascade.errors import ModelError, StorageError
from cascade.queries import Query
from covrage.blocking import Client
from tests.api.sites import problem, raw_request
from tests.support.waiting import until

SEARCH = "/v1/galleries/default/search"
ASKED = {"video_id": "red.mp4", "edit": "make it blue"}
STREAM = {"Accept": "text/event-stream"}


def comparable(result):
    return {**result, "trace": {**result["trace"], "seconds": None, "breakdown": None}}


def test_json_gives_what_the_library_gives(host, http):
    expected = host.call(host.engine.search, Query(**ASKED)).model_dump(mode="json")
    assert expected["results"][0]["id"] == "blue.mp4"
    assert comparable(http.post(SEARCH, json=ASKED).json()) == comparable(expected)


def test_a_form_takes_the_same_fields(host, http, clips):
    fields = {"edit": "make it yellow", "top": 2, "filter": {"warm": True}, "policy": "fast", "start": 0.1, "end": 0.3}
    expected = host.call(host.engine.search, Query(**fields), clips["green"]).model_dump(mode="json")
    form = {**fields, "filter": json.dumps(fields["filter"]), "deadline_ms": ""}
    answer = http.post(SEARCH, data=form, files={"video": ("../x.html", clips["green"].read_bytes())}).json()
    assert [hit["id"] for hit in answer["results"]] == ["yellow.mp4", "red.mp4"]
    assert comparable(answer) == comparable(expected)


def test_a_refinement_reaches_the_server_as_json_and_in_a_form(host, http, client, clips):
    fields = {"like": ["yellow.mp4"], "unlike": ["red.mp4"], "exclude": ["gone.mp4"], "source_weight": 0.7}
    for source in (None, clips["green"]):
        expected = host.call(host.engine.search, Query(edit="blue", **fields), source)
        assert not {"yellow.mp4", "red.mp4"} & {hit.id for hit in expected.results}
        assert client.search("blue", source, **fields | {"like": "yellow.mp4"}).results == expected.results
    form = {"edit": "blue", "like": "yellow.mp4", "unlike": '["red.mp4"]', "source_weight": "0.7"}
    answer = http.post(SEARCH, data=form, files={"video": clips["green"].read_bytes()}).json()
    assert answer["results"] == expected.model_dump(mode="json")["results"]


def test_a_source_can_be_fetched_from_the_allow_list(host, client, clips, site):
    site.pages["/clips/a.mp4"] = clips["red"].read_bytes()
    query = Query(edit="make it blue")
    with host.serve(api={"fetch_from": [f"{site.url}/clips/"]}) as url, Client(url) as fetching:
        fetched = fetching.search(query, video_url=f"{site.url}/clips/a.mp4")
    assert fetched.results == client.search(query, clips["red"]).results


def test_nothing_is_fetched_by_default(http, site, clips):
    for place in (f"{site.url}/a.mp4", str(clips["red"])):
        assert "api.fetch_from" in problem(http.post(SEARCH, json={"video_url": place}), 403)
    assert not site.seen


def test_the_first_ranking_arrives_while_the_reranker_still_works(host, client):
    with host.holding("score") as reranker:
        rankings = client.stream(Query(**ASKED))
        assert next(rankings).trace.ranking == "embedding"
        reranker.release()
        assert [ranking.trace.ranking for ranking in rankings] == ["reranked", "final"]


def test_a_stream_with_one_ranking_is_still_a_stream(http):
    answer = http.post(SEARCH, json={**ASKED, "policy": "fast"}, headers=STREAM)
    assert answer.headers["content-type"].startswith("text/event-stream")
    name, data, *rest = answer.text.split("\n")
    assert (name, rest) == ("event: ranking", ["", ""])
    assert json.loads(data.removeprefix("data: "))["trace"]["ranking"] == "final"


def test_line_breaks_in_text_do_not_break_events(http):
    edit = "blue\n\ndata: x\u2028y\x85z"
    lines = http.post(SEARCH, json={**ASKED, "edit": edit}, headers=STREAM).text.splitlines()
    events = [json.loads(line.removeprefix("data: ")) for line in lines if line.startswith("data: ")]
    assert len(events) == 3
    assert "data: x" in events[-1]["trace"]["description"]


def test_a_failure_after_the_first_ranking_is_an_error_event(host):
    class Failing:
        async def search(self, query, video, *, gallery, on_ranking):
            await host.engine.search(query, on_ranking=on_ranking)
            raise StorageError("the replica is gone")

    seen = []
    with host.serve(Failing()) as url, Client(url) as client, pytest.raises(StorageError, match="replica is gone"):
        client.search(Query(**ASKED), on_ranking=seen.append)
    assert seen[0].trace.ranking == "embedding"


@pytest.mark.parametrize("headers", [{}, STREAM])
@pytest.mark.parametrize("method", ["embed_query", "score"])
def test_a_disconnect_cancels_the_model_call(host, url, model, headers, method):
    body = json.dumps(ASKED).encode()
    headers = {**headers, "Content-Type": "application/json", "Content-Length": len(body)}
    with host.holding(method) as held:
        with raw_request(url, "POST", SEARCH, headers, body):
            until(lambda: held.started)
        until(lambda: held.cancelled == held.started)
    assert "verify" not in model.calls


def test_a_failing_reranker_degrades_to_the_embedding_order(http, model):
    expected = http.post(SEARCH, json={**ASKED, "policy": "fast"}).json()["results"]
    model.failing["score"] = ModelError("out of memory")
    answer = http.post(SEARCH, json=ASKED).raise_for_status().json()
    assert [hit["id"] for hit in answer["results"]] == [hit["id"] for hit in expected]
    assert [each["stage"] for each in answer["trace"]["degraded"]] == ["rerank"]


@pytest.mark.parametrize("headers", [{}, STREAM])
def test_a_failing_embedder_gives_503(http, model, headers):
    model.failing["embed_query"] = ModelError("the engine died")
    answer = http.post(SEARCH, json=ASKED, headers=headers)
    assert "the engine died" in problem(answer, 503)
    assert int(answer.headers["retry-after"]) > 0


def test_a_deadline_before_any_ranking_gives_408(host, http):
    with host.holding("embed_query"):
        assert "deadline" in problem(http.post(SEARCH, json={**ASKED, "deadline_ms": 20}), 408)


def test_overload_is_refused_at_once_and_passes(host):
    with host.serve(api={"max_searches": 1}) as url, ThreadPoolExecutor() as threads:

        def search():
            return httpx.post(url + SEARCH, json=ASKED, timeout=120, trust_env=False)

        with host.holding("score") as held:
            first = threads.submit(search)
            until(lambda: held.started)
            refused = search()
        assert "limit of 1 searches" in problem(refused, 429)
        assert refused.headers["retry-after"] == "1"
        assert first.result().status_code == 200
        until(lambda: search().status_code == 200)


@pytest.mark.parametrize(
    ("body", "status", "cause"),
    [
        ("{}", 422, "edit"),
        ("{", 422, "JSON"),
        ("[]", 422, "object"),
        ('{"edit": "x", "topp": 3}', 422, "topp: unknown key"),
        ('{"edit": "x", "top": "3"}', 422, "top"),
        ('{"edit": "x", "top": 1001}', 422, "top"),
        ('{"edit": "x", "start": NaN}', 422, "start"),
        ('{"edit": "\\ud800"}', 422, "JSON"),
        ('{"edit": "x", "filter": {"a": 1e999}}', 422, "filter"),
        ('{"video_id": "red.mp4", "video_url": "/a"}', 422, "only one source"),
        ('{"video_id": "absent.mp4"}', 404, "absent.mp4"),
        pytest.param(json.dumps({"edit": "x" * 4001}), 422, "edit", id="long edit"),
        pytest.param('{"edit": "x", "filter": ' + '{"a":' * 5000 + "1" + "}" * 5001, 422, "recursion", id="deep"),
        pytest.param(json.dumps({"edit": "x" * (2 << 20)}), 413, "limit", id="large"),
    ],
)
def test_bad_json_is_refused_before_any_model_call(http, model, body, status, cause):
    assert cause in problem(http.post(SEARCH, content=body, headers={"Content-Type": "application/json"}), status)
    assert not model.calls


def test_limits_are_checked_before_a_source_is_fetched(host, site):
    asked = {"video_url": f"{site.url}/a.mp4", "top": 1001}
    with host.serve(api={"fetch_from": [site.url]}) as url:
        assert "top" in problem(httpx.post(url + SEARCH, json=asked, trust_env=False), 422)
    assert not site.seen


def test_a_body_of_another_type_is_told_what_to_send(http):
    assert "application/json" in problem(http.post(SEARCH, data={"edit": "x"}), 415)


def test_a_filter_on_a_key_that_no_video_has_is_answered_with_a_warning(http):
    answer = http.post(SEARCH, json={"edit": "red", "filter": {"wram": True}}).json()
    assert (answer["results"], answer["warnings"]) == ([], ["no video has the key 'wram'; did you mean 'warm'?"])

"""Many searches, every match, vectors and notebooks: through the library, the client, the API and the command."""

import copy
import csv
import hashlib
import json
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import httpx
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from typer.testing import CliRunner

import covrage
from benchmarks.support.filling import fill, record_of
from cascade.common.vectors import unit
from cascade.errors import InputError, NotFoundError, OverloadedError
from cascade.format.frame_loader import frame_loader
from cascade.roles import Space
from covrage.batch import Search
from serve.cli.bulk.queries import read_queries
from serve.cli.commands import app
from tests.api.sites import problem
from tests.support.roles import COLOURS, ColourModels
from tests.support.waiting import until

ROUTE = "/v1/galleries/default"
TIES = 1100


@pytest.fixture(scope="module")
def local(tmp_path_factory, clips):
    settings = covrage.Settings(data_dir=tmp_path_factory.mktemp("data"), profile="paper")
    with covrage.Library(settings, ColourModels(frame_loader(settings))) as library:
        for path in clips.values():
            library.add(path, path.name)
        yield library


@pytest.fixture(params=["local", "client"])
def either(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def command(url, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *arguments: CliRunner().invoke(app, [*map(str, arguments), "--set", f"server={url}"])


def events(answer):
    blocks = [block.split("\n") for block in answer.text.strip().split("\n\n")]
    return [(name.removeprefix("event: "), json.loads(data.removeprefix("data: "))) for name, data in blocks]


def test_results_are_those_of_single_searches_and_a_bad_query_fails_alone(either, clips):
    good = [{"edit": "blue", "video_id": "red.mp4"}, {"video": clips["green"], "top": 2}, {"like": ["red.mp4"]}]
    good += [{"edit": colour} for colour in COLOURS]
    bad = [{"video_id": "absent"}, {"edit": "red", "top": 0}, {"edti": "red"}, "", 7, {"video": "absent.mp4"}]
    done = []
    found = either.search_many([*bad, *good, "red", covrage.Query(edit="red")], concurrency=2, on_progress=done.append)
    assert [type(it).__name__ for it in found[: len(bad)]] == [
        *("NotFoundError", "InputError", "InputError", "InputError", "WrongTypeError", "VideoError")
    ]
    singles = [either.search(**it).results for it in (*good, {"edit": "red"}, {"edit": "red"})]
    assert [it.results for it in found[len(bad) :]] == singles
    assert done == list(range(1, len(found) + 1))


def test_a_data_frame_is_its_rows_and_what_is_no_list_is_refused(either):
    frame = pd.DataFrame([{"edit": "blue", "top": 1}, {"video_id": "red.mp4"}])
    assert [len(it.results) for it in either.search_many(frame)] == [1, 3]
    assert either.search_many([]) == []
    for wrong in ("red", {"edit": "red"}, covrage.Query(edit="red"), None):
        with pytest.raises(InputError, match="queries must be a list"):
            either.search_many(wrong)
    with pytest.raises(InputError, match="concurrency"):
        either.search_many(["red"], concurrency=0)
    with pytest.raises(NotFoundError, match="no gallery"):
        either.search_many(["red"], gallery="absent")


def test_the_models_get_many_queries_at_once_and_a_full_server_is_waited_for(host):
    with host.serve(api={"max_searches": 3}) as url, covrage.Client(url, retries=0) as client:
        with ThreadPoolExecutor(1) as thread, host.holding("embed_query") as hold:
            found = thread.submit(client.search_many, [{"edit": it, "policy": "fast"} for it in list(COLOURS)[:4]])
            until(lambda: hold.started == 3)
            with pytest.raises(OverloadedError):
                client.search("red")
            hold.release()
        assert [it.results[0].id for it in found.result()] == ["red.mp4", "green.mp4", "blue.mp4", "yellow.mp4"]


def test_the_route_sends_an_event_for_each_query(http):
    queries = [{"edit": "blue"}, {"edit": "red", "top": "2"}, {"video_url": "/etc/hostname"}, {"edit": "red"}]
    sent = events(http.post(f"{ROUTE}/searches", json={"queries": queries}))
    shown = [(name, data["status"] if name == "error" else data["results"][0]["id"]) for name, data in sent]
    assert shown == [("ranking", "blue.mp4"), ("error", 422), ("error", 403), ("ranking", "red.mp4")]
    assert "no gallery" in problem(http.post("/v1/galleries/absent/searches", json={"queries": queries}), 404)
    assert "at most 1000" in problem(http.post(f"{ROUTE}/searches", json={"queries": [{}] * 1001}), 422)


def test_each_query_counts_against_the_rate_and_stops_when_its_caller_leaves(host):
    key = {"key": "slow-key-0123456789", "galleries": ["default"], "per_minute": 3}
    with host.serve(api={"gallery_keys": [key]}) as url, host.holding("embed_query") as hold:
        options = {"headers": {"Authorization": f"Bearer {key['key']}"}, "trust_env": False}
        with httpx.stream("POST", f"{url}{ROUTE}/searches", json={"queries": [{"edit": "red"}] * 6}, **options):
            until(lambda: hold.started == 3)
        until(lambda: hold.cancelled == 3)
        assert hold.started == 3


@pytest.fixture(scope="module")
async def many(tmp_path_factory):
    """Yields a library of 2,600 clips, and their vectors by id. Over a thousand have one vector, and one has a copy."""
    settings = covrage.Settings(data_dir=tmp_path_factory.mktemp("many"), profile="paper")
    records = [record_of(f"{number:02}", 100, {"odd": number % 2 == 1}) for number in range(25)]
    records.append(record_of("copy", 100, {}).model_copy(update={"sha256": hashlib.sha256(b"24").hexdigest()}))
    vectors = unit(np.random.default_rng(0).normal(size=(2600, len(COLOURS))))
    vectors[:TIES], vectors[2500:] = unit(np.ones(len(COLOURS))), vectors[2400:2500]
    await fill(settings, "default", records, np.split(vectors, len(records)), Space(len(COLOURS), {"model": "colours"}))
    ids = [record.clip(number).id for record in records for number in range(100)]
    with covrage.Library(settings, ColourModels(frame_loader(settings))) as library:
        yield library, dict(zip(ids, vectors, strict=True))


def test_every_match_is_found_past_the_limit_on_top(many):
    library, vectors = many
    red = unit(np.eye(len(COLOURS))[0] + 0.01)
    hits = list(library.matches("red", min_similarity=0.1, group="none"))
    assert sorted(hit.id for hit in hits) == sorted(clip for clip, vector in vectors.items() if vector @ red >= 0.1)
    assert [hit.rank for hit in hits] == list(range(1, len(hits) + 1)) and len(hits) > TIES + 500
    assert [hit.similarity for hit in hits] == pytest.approx(sorted(vectors[hit.id] @ red for hit in hits)[::-1], 1e-5)


@pytest.mark.parametrize(
    "fields",
    [{}, {"group": "video"}, {"filter": {"odd": True}}, {"exclude": ["24"], "unlike": ["12#t=0,10"]}],
    ids=str,
)
def test_matches_begin_as_a_search_does(many, fields):
    library, _ = many
    searched = library.search("red", min_similarity=0.6, top=1000, policy="fast", **fields).results
    matched = list(library.matches("red", min_similarity=0.6, **fields))
    assert [(hit.id, hit.copies, hit.metadata) for hit in matched] == [
        (it.id, it.copies, it.metadata) for it in searched
    ]
    assert len(matched) > 10


def test_matches_take_a_source_and_need_a_threshold(either, clips, caplog):
    assert [hit.id for hit in either.matches("red", min_similarity=0.9)] == ["red.mp4"]
    found = [hit.id for hit in either.matches("blue", clips["red"], min_similarity=-1)]
    assert (found[0], len(found)) == ("blue.mp4", 3)
    assert list(either.matches("red", min_similarity=-1, filter={"nope": 1})) == [] and "'nope'" in caplog.text
    for fields, message in (({}, "needs a threshold"), ({"min_similarity": 0, "top": 5}, "leave out top")):
        with pytest.raises(InputError, match=message):
            list(either.matches("red", **fields))
    with pytest.raises(NotFoundError):
        list(either.matches(video_id="absent", min_similarity=0))


def test_spoken_words_are_a_column_and_narrow_the_matches(client, command, gallery, clips, tmp_path):
    for colour in ("red", "blue"):
        client.add(clips[colour], colour, gallery=gallery)
    client.set_transcript(
        "blue", covrage.Transcript(cues=[covrage.Cue(start=0, end=0.2, text="Good morning.")]), gallery=gallery
    )
    assert [hit.id for hit in client.matches("red", said="morning", min_similarity=-1, gallery=gallery)] == ["blue"]
    with pytest.raises(InputError, match="`said` alone"):
        list(client.matches(said="morning", min_similarity=-1, gallery=gallery))
    (tmp_path / "q.jsonl").write_text('{"said": "good morning"}\n{"like": ["blue"]}\n')
    assert command("search", "--queries", "q.jsonl", "--out", "hits.csv", "-g", gallery).exit_code == 0
    assert pd.read_csv("hits.csv")[["id", "said"]].fillna("").values.tolist() == [
        ["blue", "Good morning."],
        ["red", ""],
    ]
    client.drop(gallery)


def test_vectors_are_those_that_are_stored(many, tmp_path):
    library, vectors = many
    library.save_vectors(tmp_path / "v.parquet")
    frame = pd.read_parquet(tmp_path / "v.parquet")
    assert list(frame.columns) == ["id", "video", "start", "end", "vector"] and list(frame["id"]) == list(vectors)
    assert list(frame.iloc[101])[:4] == ["01#t=10,20", "01", 10, 20]
    assert (np.stack(frame["vector"]) == np.stack(list(vectors.values()))).all()


def test_damaged_vectors_leave_the_earlier_file(either, host, local, gallery, clips, tmp_path):
    either.add(clips["red"], "a", gallery=gallery)
    either.save_vectors(file := tmp_path / "v.parquet", gallery=gallery)
    folder = (local._background.target.engine if either is local else host.engine).settings.data_dir
    next(it for it in folder.rglob("vectors.f32") if gallery in it.parts).write_bytes(b"")
    with pytest.raises(covrage.StorageError, match="vectors of 'a'"):
        either.save_vectors(file, gallery=gallery)
    assert pq.read_table(file)["id"].to_pylist() == ["a"] and list(tmp_path.iterdir()) == [file]
    either.remove("a", gallery=gallery)
    either.save_vectors(file, gallery=gallery)
    assert pq.read_table(file).shape == (0, 5)
    either.drop(gallery)


def test_a_result_as_a_data_frame(local, monkeypatch):
    result = local.search("red", policy="fast")
    frame, empty = result.to_pandas(), local.search("red", min_similarity=1).to_pandas()
    assert list(frame["id"]) == [hit.id for hit in result.results] and frame["relevance"].dtype == float
    assert empty.empty and list(empty.columns) == list(frame.columns)
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(covrage.SettingsError, match="pip install pandas"):
        result.to_pandas()


async def test_a_notebook_shows_thumbnails_and_nothing_else_knows(either, gallery, clips):
    """A loop is running here, as it is in a notebook."""
    for colour, name in (("red", '<script>"&'), ("blue", "gone")):
        either.add(clips[colour], name, gallery=gallery)
    result = either.search("red", gallery=gallery)
    either.remove("gone", gallery=gallery)
    page = result._repr_html_()
    assert (page.count('src="data:image/jpeg;base64,/9j/'), page.count("no thumbnail")) == (1, 1)
    assert "&lt;script&gt;&quot;&amp;" in page and "<script" not in page
    for same in (pickle.loads(pickle.dumps(result)), copy.deepcopy(result), type(result)(**result.model_dump())):
        assert same == result and same.model_dump_json() == result.model_dump_json() and same._repr_html_() is None
    either.drop(gallery)
    assert result._repr_html_().count("no thumbnail") == 2


async def test_thumbnails_are_shown_after_the_client_is_closed(url):
    async with covrage.AsyncClient(url) as client:
        (result,) = await client.search_many(["red"])
    assert result._repr_html_().count("<img") == 4


@pytest.mark.parametrize("ending", [".csv", ".jsonl", ".parquet"])
def test_a_table_of_queries_gives_a_table_of_hits(command, tmp_path, clips, ending):
    edits = ["=red+1", "'blue' \"雪\",\nor\u2028so", "007", "@green"]
    with (tmp_path / "queries.csv").open("w", encoding="utf-8", newline="") as stream:
        rows = [[edit, "", ""] for edit in edits] + [["red", "absent", ""], ["", clips["red"], "1"], ["a", "", "", "b"]]
        csv.writer(stream).writerows([["Edit", "Source", "top"], *rows])
    done = command("search", "--queries", "queries.csv", "--out", f"hits{ending}", "--top", 2)
    assert (done.exit_code, done.stdout) == (1, f"Wrote hits{ending}. Queries: 7, hits: 9, failed: 2.\n")
    assert "query 5 (queries.csv, line 7): the gallery default has no video 'absent'" in done.stderr
    assert "query 7 (queries.csv, line 9): 'b' is in a column with no name" in done.stderr
    if ending == ".csv":
        frame = pd.read_csv("hits.csv", dtype={"edit": str})
        assert all(cell.startswith("'") for cell in frame["edit"][:8])
        frame["edit"] = frame["edit"].str.removeprefix("'")
    else:
        frame = pd.read_parquet("hits.parquet") if ending == ".parquet" else pd.read_json("hits.jsonl", lines=True)
    assert list(frame.columns[:8]) == ["query", "rank", "id", "video", "start", "end", "similarity", "relevance"]
    firsts = frame[frame["rank"] == 1]
    assert list(firsts["query"]) == [1, 2, 3, 4, 6] and list(firsts["edit"][:4]) == edits
    assert list(firsts["id"][:2]) == ["red.mp4", "blue.mp4"] and firsts["source"].iloc[4] == str(clips["red"])


def test_the_command_writes_every_match_and_the_vectors(command):
    done = command("search", "red", "--all", "--min-similarity", -1, "--out", "new/all.jsonl", "--json")
    assert json.loads(done.stdout) == {"out": "new/all.jsonl", "queries": 1, "hits": 4, "failed": []}
    assert pd.read_json("new/all.jsonl", lines=True)["id"][0] == "red.mp4"
    assert command("vectors", "--out", "v.parquet").stdout == "Wrote v.parquet. Clips: 4.\n"


def test_a_run_that_fails_leaves_what_was_there(command, model, tmp_path):
    for name in ("queries.csv", "hits.csv"):
        (tmp_path / name).write_text("edit\nred\n")
    model.failing["embed_query"] = InputError("the model refuses this")
    for arguments, message in {
        ("--out", "hits.csv"): "every query failed",
        ("--out", "hits.csv", "-g", "absent"): "no gallery",
        ("--out", "queries.csv"): "destroy the input",
        ("--out", "hits.xlsx"): ".csv, .jsonl or .parquet",
        (): "--out FILE",
    }.items():
        assert message in str(command("search", "--queries", "queries.csv", *arguments).exception)
    assert {it.name: it.read_text() for it in tmp_path.iterdir()} == dict.fromkeys(
        ("queries.csv", "hits.csv"), "edit\nred\n"
    )


def test_cells_are_read_as_their_fields(tmp_path, capsys):
    (tmp_path / "in.mp4").touch()
    (file := tmp_path / "q.csv").write_text(
        "My queries\n\nQuery ID;Query;Video ID;file;start;Like;source_weight;top;filter;policy;min_simlarity\n"
        '007;\'=a;0042;;1:02,5;a#t=1,2|b;0,25;1.000;{"year": 2024};Fast;1\n'
        "b;123;;in.mp4;1,5;['a', 'b']\n"
        "c;x;;;;;2\n"
        "d;x;a;in.mp4\n"
    )
    defaults = Search(covrage.Query(top=3, video_id="default"))
    first, second, third, fourth = read_queries(file, defaults)
    assert (first.name, first.search.query.model_dump(exclude_defaults=True)) == (
        "007",
        {"edit": "=a", "video_id": "0042", "start": 62.5, "like": ["a#t=1,2", "b"], "source_weight": 0.25}
        | {"top": 1000, "filter": {"year": 2024}, "policy": "fast"},
    )
    assert second.search == (covrage.Query(edit="123", start=1.5, like=["a", "b"], top=3), tmp_path / "in.mp4", None)
    assert "source_weight" in str(third.search) and "both video_id and video" in str(fourth.search)
    assert "did you mean min_similarity?" in capsys.readouterr().err


def test_a_list_in_json_is_one_cell_and_not_a_column(tmp_path):
    (file := tmp_path / "q.jsonl").write_text('{"like": ["a", "b"]}\n7\n{"like": ["c"], "filter": {"year": 1}}\n')
    first, second, third = (row.search for row in read_queries(file, Search(covrage.Query())))
    assert (first.query.like, third.query.filter) == (["a", "b"], {"year": 1}) and "JSON object" in str(second)


def test_a_line_that_is_not_json_fails_alone(tmp_path):
    (file := tmp_path / "q.jsonl").write_text('{"edit": "a"}\n\n{"edit": "b}\n{"edit": "c"}\n{"edit": "cut sh')
    first, second, third, fourth = read_queries(file, Search(covrage.Query()))
    assert (first.search.query.edit, third.search.query.edit, third.place) == ("a", "c", f"{file}, line 4")
    assert all(str(it.search).startswith("this is not JSON") for it in (second, fourth))
    file.write_text('{\n  "edit": "a"\n  "top": 1\n}\n')
    with pytest.raises(InputError, match="line 3: this is not JSON"):
        read_queries(file, Search(covrage.Query()))


def test_a_list_of_edits_needs_no_quotes(tmp_path):
    (file := tmp_path / "q.txt").write_text('edit\nred, not blue; or green\n"one, quoted"\n')
    rows = read_queries(file, Search(covrage.Query()))
    assert [row.search.query.edit for row in rows] == ["red, not blue; or green", "one, quoted"]


def test_a_fault_that_nobody_foresaw_fails_one_query(local, caplog):
    class Broken(dict):
        def items(self):
            raise KeyError("broken")

    failed, found = local.search_many([Broken(), "red"])
    assert "unexpected KeyError" in str(failed) and "broken" in caplog.text and found.results

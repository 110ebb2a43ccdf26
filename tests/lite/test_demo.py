from pathlib import Path

import av
import pytest
from PIL import Image

from serve.demo import clips
from tests.support.cli import covrage, covrage_json
from tests.support.components import ROOT

FOUND = ["cat-blue.mp4", "coffee-green.mp4", "cat-purple.mp4", "astronaut-natural.mp4"]


@pytest.fixture(scope="module")
def place(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    return {"cwd": folder, "env": {"COVRAGE_DATA_DIR": folder / "data"}}


@pytest.fixture(scope="module")
def first_run(place):
    return covrage_json("demo", "--profile", "cpu", **place)


def test_each_query_finds_the_clip_that_it_describes(first_run):
    found = [query["result"]["results"][0]["id"] for query in first_run["queries"]]
    assert found == FOUND


def test_each_query_is_reranked_and_none_is_weak(first_run):
    for result in (query["result"] for query in first_run["queries"]):
        trace = result["trace"]
        assert (trace["profile"], trace["pool"], trace["degraded"], result["weak"]) == ("cpu", 10, [], False)
        assert trace["left_out"] == ["describe", "verify"]


def test_make_runs_it_on_the_cpu_profile():
    assert "covrage demo --profile cpu\n" in (ROOT / "Makefile").read_text()


def test_the_picture_shows_the_clips(first_run):
    with Image.open(first_run["picture"]) as picture:
        assert picture.getcolors(maxcolors=10_000) is None


def test_a_moment_of_the_long_video_is_found_and_saved(first_run):
    moment = first_run["moment"]
    assert (moment["hit"]["start"], moment["hit"]["end"]) == (38, 42)
    with av.open(moment["file"]) as saved, av.open(str(Path(moment["file"]).parent / "clips/coffee-natural.mp4")) as it:
        frames, coffee = ([frame.to_ndarray().astype(int) for frame in file.decode(video=0)] for file in (saved, it))
    assert len(frames) == 24
    assert max(abs(frames[end] - coffee[end]).mean() for end in (0, -1)) < 3


def test_a_second_run_indexes_nothing_again_and_says_what_to_do_next(first_run, place):
    before = covrage_json("list", "--gallery", "demo", **place)
    shown = covrage("demo", **place).stdout
    assert len(before) == len(clips.CLIPS)
    assert covrage_json("list", "--gallery", "demo", **place) == before
    assert shown.count("route: embedded") == len(first_run["queries"])
    assert "index FOLDER" in shown
    assert "demo --serve" in shown


@pytest.mark.slow
def test_a_run_with_another_profile_moves_the_demos_galleries_over(first_run, place):
    queries = covrage_json("demo", "--profile", "lite", **place)["queries"]
    assert [query["result"]["results"][0]["id"] for query in queries] == FOUND
    assert {query["result"]["trace"]["bypassed"] for query in queries} == {True, False}


def test_serving_is_refused_when_commands_go_to_a_server(tmp_path):
    done = covrage("demo", "--serve", env={"COVRAGE_SERVER": "http://127.0.0.1:1"}, cwd=tmp_path, check=False)
    assert done.returncode == 1
    assert "COVRAGE_SERVER" in done.stderr

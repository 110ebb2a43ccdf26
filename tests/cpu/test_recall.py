"""The profile's answers on real clips, with the real weights, through the real index and search."""

import csv
import re
import shutil
from collections import Counter

import av
import numpy as np
import pytest

from cascade.engine import Engine
from cascade.queries import Query
from cascade.settings import Settings
from tests.lite.test_recall import FRESH, SUBJECTS
from tests.support.cli import covrage, covrage_json
from tests.support.components import ROOT, outside_data
from tests.support.lite import indexed_clips, triplets
from tests.support.videos import write_video

TUNING = triplets(FRESH.with_name("tuning.csv"))[:14]
WHITE_SWAN, BLACK_SWAN, APPLE, PIZZA = "c003.mp4", "c039.mp4", "c020.mp4", "c043.mp4"
FEW = sorted({WHITE_SWAN, BLACK_SWAN, APPLE, PIZZA, *(row[part] for row in TUNING for part in ("source", "target"))})


@pytest.fixture
async def engine():
    async with Engine.open(Settings(data_dir=indexed_clips(*FEW, profile="cpu"))) as opened:
        yield opened


async def first(engine, edit, source=None, **options):
    result = await engine.search(Query(video_id=source, edit=edit, **options))
    assert not result.trace.degraded
    return result.results[0].video


async def test_composed_queries_find_their_targets(engine):
    found = [await first(engine, row["edit"], row["source"]) == row["target"] for row in TUNING]
    assert sum(found) >= len(TUNING) - 1


@pytest.mark.parametrize(
    "edit", ["a swan instead of the apple", "ein Schwan statt des Apfels", "лебедь вместо яблока", "把苹果换成天鹅"]
)
async def test_what_an_edit_takes_away_is_not_searched_for(engine, edit):
    assert await first(engine, edit, APPLE) in (WHITE_SWAN, BLACK_SWAN)


async def test_a_text_alone_can_leave_something_out(engine):
    assert await first(engine, "a bird, not a white swan") != WHITE_SWAN
    assert await first(engine, "a swan, not a black swan") == WHITE_SWAN
    assert await first(engine, "food without pizza") != PIZZA == await first(engine, "food with pizza")


@pytest.mark.parametrize("policy", [None, "fast"])
async def test_it_says_when_nothing_matches(engine, policy):
    async def is_weak(edit, source=None):
        return (await engine.search(Query(video_id=source, edit=edit, policy=policy))).weak

    assert [await is_weak("a red apple"), await is_weak("an apple instead", WHITE_SWAN)] == [False, False]
    assert [await is_weak("a wedding"), await is_weak("a steam train instead", WHITE_SWAN)] == [True, True]
    # An attribute has a low cosine with any picture, and a removal wants nothing that could be missing.
    assert [await is_weak("make it white", BLACK_SWAN), await is_weak("without the water", BLACK_SWAN)] == [False] * 2


async def test_relevance_compares_across_searches(engine):
    async def best(edit, source=None):
        return (await engine.search(Query(video_id=source, edit=edit))).results[0].relevance

    shown = [await best("a red apple"), await best("a pizza"), await best("a black swan instead", WHITE_SWAN)]
    absent = [await best("a wedding"), await best("a steam train"), await best("a steam train instead", WHITE_SWAN)]
    assert max(absent) < 0.5 < min(shown)


@pytest.mark.parametrize("source", [WHITE_SWAN, PIZZA], ids=["one shot", "several shots"])
async def test_a_source_from_outside_finds_what_it_does_from_the_gallery(engine, source):
    stored = await engine.search(Query(video_id=source, edit="an apple instead"))
    uploaded = await engine.search(Query(edit="an apple instead"), outside_data("clips") / source)
    assert stored.results[0].id == uploaded.results[0].id == APPLE
    assert source not in {hit.video for hit in (*stored.results, *uploaded.results)}


async def test_a_source_alone_finds_its_like(engine):
    assert await first(engine, None, WHITE_SWAN) == BLACK_SWAN


def frames_of(name, count):
    with av.open(str(outside_data("clips") / name)) as file:
        frames = [frame.reformat(320, 180, "rgb24").to_ndarray() for frame in file.decode(video=0)]
    return [frames[int(place)] for place in np.linspace(0, min(len(frames) - 1, 30), count)]


def test_a_lite_gallery_names_cpu_once_and_moves_over_to_find_the_shots_of_a_short_video(tmp_path):
    (videos := tmp_path / "videos").mkdir()
    shots = [*frames_of(BLACK_SWAN, 50), *frames_of(APPLE, 10), *frames_of(PIZZA, 50)]
    write_video(videos / "advert.mp4", shots, rate=10)
    for name in (WHITE_SWAN, TUNING[1]["target"]):
        shutil.copy(outside_data("clips") / name, videos)
    env = {"COVRAGE_DATA_DIR": tmp_path / "data"}
    assert covrage("index", videos, env=env).stderr.count("--profile cpu") == 1
    assert [len(video["clips"]) for video in covrage_json("list", env=env)] == [1, 1, 1]

    # A video whose original is lost is carried over from its stored frames.
    (videos / WHITE_SWAN).unlink()
    assert "--profile cpu" not in covrage("reindex", "--profile", "cpu", env=env).stderr
    result = covrage_json("search", "a red apple", env=env)
    hit = result["results"][0]
    assert (result["trace"]["profile"], hit["id"], result["weak"]) == ("cpu", "advert.mp4#t=5,6", False)
    assert covrage_json("search", "a white swan", env=env)["results"][0]["id"] == WHITE_SWAN


def documented(profile, label):
    """The figures in a row of the manual's table."""
    row = re.search(rf"^\| {label}[^|]*\|(.*)\|$", (ROOT / "docs" / "cpu.md").read_text("utf-8"), re.MULTILINE)
    return [float(number) for number in re.findall(r"[\d.]+", row[1].split("|")[("cpu", "siglip").index(profile)])]


@pytest.mark.slow
@pytest.mark.parametrize("profile", ["cpu", "siglip"])
async def test_the_manuals_figures_on_the_held_out_queries(profile):
    rows = [row for row in csv.DictReader(SUBJECTS.read_text("utf-8").splitlines()) if row["half"] == "test"]
    async with Engine.open(Settings(data_dir=indexed_clips(profile=profile))) as engine:
        found = [await first(engine, row["edit"], row["source"]) == row["target"] for row in triplets(FRESH)]
        wrong = Counter()
        for row in rows:
            for query in (Query(edit=row["text"]), Query(video_id=row["source"], edit=row["edit"])):
                wrong[query.video_id is not None, row["shown"]] += (await engine.search(query)).weak == (
                    row["shown"] == "yes"
                )
    # Another processor's rounding may move a query or two.
    assert [100 * np.mean(found)] == pytest.approx(documented(profile, "R@1, 90 composed"), abs=200 / 90 + 0.1)
    for has_source, label in ((False, "By text"), (True, "With a source")):
        assert [wrong[has_source, "yes"], wrong[has_source, "no"]] == pytest.approx(documented(profile, label), abs=1)

"""The profile's quality on real clips, through the real index and search."""

import csv
import re
from collections import Counter
from pathlib import Path

import pytest

from cascade.engine import Engine
from cascade.queries import Query
from cascade.settings import Settings
from tests.support.components import ROOT, outside_data
from tests.support.lite import indexed_clips, triplets

FRESH = Path(__file__).with_name("fresh.csv")
"""Model-labelled, without sight of the profile's code. Never tune on it."""
SUBJECTS = Path(__file__).with_name("subjects.csv")
"""Model-labelled subjects that the clips do and do not show. Only the half `fit` may be tuned on."""
FEW = ("c003.mp4", "c020.mp4", "c039.mp4", "c043.mp4", "c058.mp4")


@pytest.fixture(
    scope="module", params=[pytest.param(FEW, id="few"), pytest.param((), id="all", marks=pytest.mark.slow)]
)
def names(request):
    return request.param


@pytest.fixture
async def engine(names):
    async with Engine.open(Settings(data_dir=indexed_clips(*names))) as opened:
        yield opened


@pytest.fixture
async def whole():
    async with Engine.open(Settings(data_dir=indexed_clips())) as opened:
        yield opened


async def ranks(engine, file=None, **options):
    found = []
    for row in triplets(file):
        result = await engine.search(Query(video_id=row["source"], edit=row["edit"], top=200, **options))
        assert not result.trace.degraded
        found.append([hit.id for hit in result.results].index(row["target"]) + 1)
    return found


def recall(found, depth):
    return 100 * sum(rank <= depth for rank in found) / len(found)


@pytest.mark.slow
@pytest.mark.parametrize("file", [None, FRESH], ids=["tuned on", "fresh"])
async def test_recall_meets_the_targets_and_reranking_earns_its_place(whole, file):
    embedding, final = await ranks(whole, file, policy="fast"), await ranks(whole, file)
    assert recall(final, 1) >= 60
    assert recall(final, 5) >= 88
    assert recall(final, 1) > recall(embedding, 1)
    if file == FRESH:
        row = re.search(r"^\|[^|]*\| 90 \|(.*)\|$", (ROOT / "docs" / "cpu.md").read_text("utf-8"), re.MULTILINE)
        measured = [recall(found, depth) for depth in (1, 5) for found in (embedding, final)]
        # bfloat16, or another processor's rounding, may move a query or two.
        assert measured == pytest.approx([float(cell.strip("* ")) for cell in row[1].split("|")], abs=200 / 90 + 0.1)


@pytest.mark.slow
async def test_weak_results_are_mostly_those_whose_subject_is_absent(whole):
    rows = [row for row in csv.DictReader(SUBJECTS.read_text("utf-8").splitlines()) if row["half"] == "test"]
    wrong = Counter()
    for row in rows:
        wrong[row["shown"]] += (await whole.search(Query(edit=row["text"]))).weak == (row["shown"] == "yes")
    told = re.search(r"^\| By text .*\| (\d+), (\d+) \|$", (ROOT / "docs" / "cpu.md").read_text("utf-8"), re.M).groups()
    assert [wrong["yes"], wrong["no"]] == pytest.approx([int(count) for count in told], abs=2)


async def test_the_paper_policy_reranks_with_the_source_too(engine):
    pools = []
    for source in FEW:
        queries = [Query(video_id=source, edit="a bird", policy=policy) for policy in ("paper", "grounded")]
        paper, grounded = [await engine.search(query) for query in queries]
        assert paper.results == grounded.results
        pools.append(paper.trace.pool)
    assert any(pools)


async def test_a_source_from_outside_ranks_as_it_does_from_the_gallery(engine):
    row = triplets()[0]
    stored = await engine.search(Query(video_id=row["source"], edit=row["edit"]))
    uploaded = await engine.search(Query(edit=row["edit"]), outside_data("clips") / row["source"])
    assert [hit.id for hit in uploaded.results] == [hit.id for hit in stored.results]


@pytest.mark.parametrize(
    ("text", "clip"), [("pizza", "c043.mp4"), ("a red apple", "c020.mp4"), ("a car driving in the snow", "c058.mp4")]
)
async def test_text_alone(engine, text, clip):
    assert (await engine.search(Query(edit=text))).results[0].id == clip


async def test_an_edit_in_another_script_is_answered_with_a_warning(engine):
    english, japanese = [await engine.search(Query(edit=edit)) for edit in ("in the snow", "雪の中で")]
    assert english.warnings == []
    assert japanese.results and "--profile cpu" in japanese.warnings[0]


async def test_a_source_alone_finds_its_like(engine):
    white_swan, black_swan = "c003.mp4", "c039.mp4"
    assert (await engine.search(Query(video_id=white_swan))).results[0].id == black_swan

"""`like`, `unlike`, `exclude` and `source_weight`."""

import asyncio
import itertools

import pytest

from cascade.errors import InputError, LimitError, NotFoundError
from cascade.queries import Query
from cascade.search.refinement import keep_moves
from tests.gallery.helpers import found, hits

NAME = "refined"
MIXES = {
    "red": ["red"],
    "red-green": ["red", "red", "green"],
    "red-blue": ["red", "red", "blue"],
    "green": ["green"],
    "blue": ["blue"],
    "yellow": ["yellow"],
    "green-yellow": ["green", "yellow", "yellow"],
}
DEEP = {"rerank": "always", "expand": "always", "verify": "always"}


@pytest.fixture(scope="module")
async def long(site, clips):
    engine = site.engine()
    short = [engine.add(clips(*colours, seconds=1), name, gallery=NAME) for name, colours in MIXES.items()]
    await asyncio.gather(*short, engine.add(clips("yellow", seconds=1), "yellow-copy", gallery=NAME))
    return (await engine.add(clips("white", "black", "purple", seconds=5), "long", gallery=NAME)).video


async def order(engine, edit, **fields):
    return [hit.id for hit in (await engine.search(Query(edit=edit, top=20, **fields), gallery=NAME)).results]


@pytest.mark.parametrize("gates", [{"rerank": "off"}, DEEP], ids=["first-stage", "every-stage"])
@pytest.mark.parametrize(("colour", "other"), [("green", "blue"), ("blue", "green")])
async def test_examples_decide_between_equal_answers_and_are_not_returned(site, long, gates, colour, other):
    engine = site.engine(gates=gates)
    liked = await order(engine, "red", video_id="red", like=[colour])
    assert liked.index(f"red-{colour}") < liked.index(f"red-{other}") and colour not in liked
    unliked = await order(engine, "red", video_id="red", unlike=[colour])
    assert unliked[:2] == [f"red-{other}", f"red-{colour}"] and colour not in unliked


async def test_like_alone_is_a_query_that_calls_no_model(site, long):
    site.model.calls.clear()
    assert (await order(site.engine(), None, like=["yellow"]))[0] == "green-yellow"
    assert not site.model.calls


async def test_exclude_takes_clips_and_whole_videos_with_their_copies_before_ranking(site, long):
    engine, clip = site.engine(gates={"rerank": "off"}), long.clips[0]
    plain = await order(engine, "white yellow")
    assert clip.id in plain
    without_videos = await order(engine, "white yellow", exclude=["long", "yellow"])
    assert without_videos == [name for name in plain if not name.startswith(("long", "yellow"))]
    for group in ("content", "video", "none"):
        parts = [it for it in await hits(engine, NAME, "white", exclude=[clip.id], group=group) if it.video == "long"]
        assert parts and all(part.start >= clip.end for part in parts)
    everything_else = [name for name in [*MIXES, "long"] if name != "blue"]
    assert await found(engine, NAME, "red", top=1, exclude=everything_else) == ["blue"]


async def test_the_source_weight_goes_from_the_edit_alone_to_the_source_alone(site, long):
    engine = site.engine(gates=DEEP)
    by_weight = [await order(engine, "blue", video_id="yellow", source_weight=step / 4) for step in range(5)]
    assert by_weight[0] == await order(engine, "blue", exclude=["yellow"])
    assert by_weight[2] == await order(engine, "blue", video_id="yellow")
    assert by_weight[4] == await order(engine, None, video_id="yellow")
    leads = [ranking.index("blue") - ranking.index("green-yellow") for ranking in by_weight]
    assert leads[0] < 0 < leads[4] and leads[1] <= leads[2] <= leads[3]
    assert (await order(engine, "blue", video_id="yellow", source_weight=0.95))[0] == "green-yellow"


async def test_exclude_and_an_even_weight_leave_the_route_as_it_is(site, long):
    engine, query = site.engine(gates=DEEP), Query(video_id="red", edit="blue")
    refined = query.model_copy(update={"source_weight": 0.5, "exclude": ["no such clip"]})
    plain, same = await engine.search(query, gallery=NAME), await engine.search(refined, gallery=NAME)
    assert (same.results, same.trace.gates, same.trace.calls) == (plain.results, plain.trace.gates, plain.trace.calls)
    assert same.trace.accepted == "blue"
    assert same.warnings == ["exclude names what is not in the gallery: 'no such clip'"]


@pytest.mark.parametrize(
    ("fields", "error", "message"),
    [
        ({"unlike": ["red"]}, InputError, "needs an edit"),
        ({"like": ["pink"]}, NotFoundError, "pink"),
        ({"like": ["red"], "unlike": ["red"]}, InputError, "both like and unlike"),
        ({"like": ["red"] * 101}, LimitError, "like has 101 ids"),
    ],
)
async def test_a_refinement_that_cannot_be_made_is_refused(site, long, fields, error, message):
    with pytest.raises(error, match=message):
        await site.engine().search(Query(**fields), gallery=NAME)


def test_a_reranker_neither_undoes_a_refinement_nor_is_undone_by_one_that_moved_nothing():
    places = [0, 1, 2, 3]
    for reranked in map(list, itertools.permutations(places)):
        assert keep_moves(reranked, places) == reranked
        assert keep_moves(reranked, [reranked.index(place) for place in places]) == places

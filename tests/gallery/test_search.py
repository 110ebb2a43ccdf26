"""Sources, masks, limits and deadlines."""

import asyncio
import itertools
import pickle

import pytest

from cascade.errors import ConflictError, DeadlineError, InputError, LimitError, NotFoundError
from cascade.queries import Query
from tests.gallery.helpers import VIEWS, Watched, found, hits

NAME = "searched"


@pytest.fixture(scope="module")
async def long(site, clips):
    """Five seconds each of red, green and blue, in a gallery with four plain videos."""
    engine = site.engine()
    plain = [engine.add(clips(colour), colour, gallery=NAME) for colour in ("red", "green", "blue", "yellow")]
    split = engine.add(clips("red", "green", "blue", seconds=5), "long", gallery=NAME, copy=True)
    return (await asyncio.gather(split, *plain))[0].video


def overlap(one, other):
    return one.start < other.end and other.start < one.end


async def test_the_whole_cascade_runs_on_stored_frames(site, long):
    rankings = []
    engine = site.engine(gates={"rerank": "always", "verify": "always"})
    result = await engine.search(Query(video_id="red", edit="yellow"), gallery=NAME, on_ranking=rankings.append)
    assert result.results[0].id == result.trace.accepted == "yellow"
    assert result.trace.description and not result.trace.degraded
    assert [ranking.trace.ranking for ranking in rankings] == ["embedding", "reranked"]
    assert "red" not in [hit.id for hit in result.results]


async def test_every_match_is_what_a_search_finds(site, long):
    engine, query = site.engine(), Query(video_id="red", edit="green", min_similarity=0.3, policy="fast")
    searched = (await engine.search(query, gallery=NAME)).results
    matched = [hit async for page in engine.matches(query, gallery=NAME) for hit in page.results]
    assert 1 < len(matched) < 3 + len(long.clips)
    assert {it.id: it.similarity for it in matched} == pytest.approx({it.id: it.similarity for it in searched}, 1e-5)


async def test_similarities_are_the_cosines_of_the_stored_vectors(site, long):
    engine = site.engine()
    stored, vectors = await engine.clips(NAME)
    cosines = dict(zip([clip.id for clip in stored], vectors @ await site.model.embed_query(None, "red"), strict=True))
    assert len(cosines) == 4 + len(long.clips)
    shown = await hits(engine, NAME)
    assert [hit.similarity for hit in shown] == pytest.approx([cosines[hit.id] for hit in shown], abs=1e-5)
    assert shown[0].similarity == pytest.approx(max(cosines.values()), abs=1e-5)


async def test_of_overlapping_hits_only_the_best_goes_on(site, long):
    engine = site.engine()
    everything = await hits(engine, NAME, "green")
    parts = [hit for hit in everything if hit.video == "long"]
    assert 2 <= len(parts) < len(long.clips) and 4 < parts[0].start < parts[0].end < 11
    assert not any(overlap(*pair) for pair in itertools.combinations(parts, 2))
    for top in range(1, len(everything) + 1):
        assert await found(engine, NAME, "green", top=top) == [hit.id for hit in everything[:top]]


async def test_every_way_to_name_a_source_masks_the_same_clips(site, long, clips):
    engine, clip = site.engine(), long.clips[2]
    by_id = await hits(engine, NAME, None, video_id=clip.id)
    assert by_id[0].id == "green"
    parts = [hit for hit in by_id if hit.video == "long"]
    assert parts and not any(overlap(hit, clip) for hit in parts)

    site.decoder, decoder = None, site.decoder
    try:
        stored_range = await found(site.engine(), NAME, None, video_id="long", start=clip.start, end=clip.end)
    finally:
        site.decoder = decoder
    upload = clips("red", "green", "blue", seconds=5)
    assert stored_range == [hit.id for hit in by_id]
    assert stored_range == await found(engine, NAME, None, upload, start=clip.start, end=clip.end)
    assert set(await found(engine, NAME, None, upload)) == {"red", "green", "blue", "yellow"}
    assert "blue" not in await found(engine, NAME, " \n", clips("blue"))


async def test_a_range_that_is_no_clip_is_decoded_from_the_original(site, long):
    shown = await hits(site.engine(), NAME, None, video_id="long", start=10.5, end=11.5)
    assert shown[0].id == "blue" and shown[0].similarity > 0.999
    assert not any(hit.video == "long" and hit.start < 11.5 and hit.end > 10.5 for hit in shown)


async def test_a_search_makes_one_gateway_call_and_reads_no_more_than_its_source(site, long):
    async def crosses_processes(_, arguments):
        assert pickle.loads(pickle.dumps(arguments))[0] == arguments[0]

    store, gallery_service = Watched(site.store), Watched(site.gallery_service, crosses_processes)
    assert len(await found(site.engine(store=store, gallery_service=gallery_service), NAME, video_id="red")) > 4
    assert (store.calls, gallery_service.calls) == (["read", "read"], ["nearest"])


@pytest.mark.parametrize(
    ("fields", "error", "cause"),
    [
        ({"edit": " "}, InputError, "needs an edit, a source"),
        ({"edit": "x" * 4001}, LimitError, "4,001 characters"),
        ({"top": 1001}, LimitError, "limits.top"),
        ({"start": 1}, InputError, "there is no source"),
        ({"video_id": "red", "video": "red.mp4"}, InputError, "not both"),
        ({"video_id": "red", "start": 1, "end": 1}, InputError, "must come after"),
        ({"video_id": "red", "start": 2}, InputError, "ends at 2 s"),
        ({"video_id": "long"}, LimitError, "15 s long.*limits.query_seconds"),
        ({"video_id": "long", "start": 1, "end": 14}, LimitError, "13 s long"),
        ({"video_id": "long#t=1,2"}, NotFoundError, "has no clip"),
        ({"video_id": "Red"}, NotFoundError, "no video 'Red'"),
        ({"filter": {"a": {"$regex": "b"}}}, InputError, "unknown operator"),
    ],
)
async def test_a_bad_query_is_refused_before_any_model_call(site, long, fields, error, cause):
    with pytest.raises(error, match=cause):
        await found(site.engine(limits={"query_seconds": 12}), NAME, **fields)
    assert site.model.calls == []


async def test_the_largest_query_is_answered(site, long):
    assert len(await found(site.engine(), NAME, "red " * 1000, top=1000)) > 4


@pytest.mark.parametrize("slow", ["store", "gallery_service"])
async def test_the_deadline_covers_the_store_and_milvus(site, long, slow):
    async def hang(*_):
        await asyncio.Event().wait()

    with pytest.raises(DeadlineError):
        await found(site.engine(**{slow: Watched(getattr(site, slow), hang)}), NAME, deadline_ms=100)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"model": "other"}, "the model's model"),
        ({"frames": VIEWS | {"embed": {**VIEWS["embed"], "timestamps": True}}}, "frames.embed"),
        ({"frames": VIEWS | {"verify": {**VIEWS["verify"], "size": 32}}}, "later stages"),
    ],
)
async def test_another_fingerprint_is_refused_with_the_way_out(site, long, clips, changes, cause):
    engine = site.engine(**changes)
    for use in (found(engine, NAME), engine.add(clips("red"), "red", gallery=NAME)):
        with pytest.raises(ConflictError, match=f"{cause}.*covrage reindex --gallery {NAME}"):
            await use


async def test_splitting_belongs_to_the_gallery(new_site, clips):
    site, video = await new_site(), clips("red", "green", "blue", seconds=5)
    whole = await site.engine(splitting={"enabled": False}).add(video, "a")
    assert [(clip.id, clip.start, clip.end) for clip in whole.video.clips] == [("a", 0, 15)]
    with pytest.raises(ConflictError, match="splitting"):
        await site.engine().add(video, "b")
    await site.engine().add(video, "a", gallery="split")
    assert len((await site.engine(splitting={}).add(video, "b", gallery="split")).video.clips) > 1

"""Pages of a ranking, filtered lists, a gallery's keys and changes to metadata, on both kinds of Milvus."""

import asyncio

import pytest

from cascade.errors import ConflictError, InputError, LimitError, NotFoundError
from cascade.milvus import key_values, listing
from cascade.queries import Query
from tests.gallery.helpers import Watched, found, whole_state

NAME = "browsed"
VIDEOS = {
    "Trip/100%_Été.mp4": ("red", {"year": 2024, "tags": ["sea", "sun"], "on": "2024-03-01", "lens": {"mm": 35}}),
    "Trip/day 2/b.mp4": ("yellow", {"year": 2021.5, "tags": ["sea"], "on": "2021-01-02T10:00:00", "good": True}),
    'c".mp4': ("green", {"year": 2024, "$width": "mine", "note": "long " * 50}),
    "home/trip.mov": ("blue", {"year": "unknown"}),
}
A, B, C, D = VIDEOS


@pytest.fixture(scope="module")
async def engine(site, clips):
    engine = site.engine(gates={"rerank": "always", "page_size": 3, "max_pool": 3})
    for video, (colour, metadata) in VIDEOS.items():
        await engine.add(clips(colour, seconds=9 if video == D else 2), video, gallery=NAME, metadata=metadata)
    return engine


async def search(engine, **fields):
    return await engine.search(Query(edit="red", **fields), gallery=NAME)


@pytest.mark.parametrize("policy", ["fast", "paper"])
async def test_pages_are_parts_of_one_ranking(engine, policy):
    whole = await search(engine, policy=policy)
    assert len(whole.results) > 4 and not whole.more
    for top in (1, 2):
        pages = [await search(engine, policy=policy, top=top, offset=at) for at in range(0, len(whole.results), top)]
        assert [hit for page in pages for hit in page.results] == whole.results
        assert [page.more for page in pages] == [True] * (len(pages) - 1) + [False]
    assert (await search(engine, offset=1000)).results == []
    with pytest.raises(LimitError, match="offset is 1,001"):
        await search(engine, offset=1001)


async def test_thresholds_leave_out_weaker_hits(engine):
    first, second, *_ = whole = (await search(engine)).results
    result = await search(engine, min_similarity=second.similarity, top=2)
    assert (result.results, result.more) == ([first, second], False)
    assert (await search(engine, min_relevance=first.relevance)).results == [first]
    assert (await search(engine, min_relevance=0)).results == whole[:3]
    unscored = await search(engine, min_relevance=1, policy="fast")
    assert len(unscored.results) == len(whole) and "min_relevance was not applied" in unscored.warnings[0]


async def test_a_result_is_weak_by_its_best_hit_and_only_where_a_threshold_is_set(site, engine):
    first, second, *_ = (await search(engine)).results
    between = site.engine(weak={"text": (first.similarity + second.similarity) / 2})
    assert not (await search(between, offset=1)).weak
    assert (await search(between, filter={"$folder": "home"})).weak
    assert not (await search(between, filter={"$folder": "home"}, video_id=C)).weak
    assert (await search(site.engine(weak={"source": 1}), video_id=C)).weak
    assert not (await search(engine, filter={"$folder": "home"})).weak


async def test_a_list_is_narrowed_by_filter_and_name(site, engine, monkeypatch):
    async def ids(**options):
        pages = [await engine.videos(gallery=NAME, limit=1, **options)]
        while pages[-1].next:
            pages.append(await engine.videos(gallery=NAME, limit=1, after=pages[-1].next, **options))
        return [video.id for page in pages for video in page.videos]

    monkeypatch.setattr(listing, "_SPARE", 0)
    assert await ids(filter={"year": 2024}) == [A, C]
    assert await ids(filter={"$or": [{"$folder": "Trip/day 2"}, {"$duration": {"$gt": 5}}]}) == [B, D]
    assert await ids(filter={"$folder": "Trip"}, name="B.") == [B]
    # In hexadecimal, "&" is found across the bytes of "ri".
    for name, wanted in {"trip": [A, B, D], "%": [A], "_": [A], "éTÉ": [A], '"': [C], "&": [], "p.": [D]}.items():
        assert await ids(name=name) == wanted, name
    assert await ids(name="ete  100") == await ids(name="E\u0301te\u0301") == [A]
    # Past the ids that are read unnarrowed, a word needs its accents, and an empty answer says so.
    monkeypatch.setattr(listing, "MOST_FOLDED", 1)
    assert await ids(name="MOV home") == [D]
    monkeypatch.setattr(listing, "MOST_FOLDED", 0)
    assert await ids(name="e\u0301te\u0301 100") == [A]
    if "milvus" in site.values:
        # The tests' server is too old to narrow by a pattern, so all its ids are read.
        assert await ids(name="ete") == [A]
    else:
        assert await ids(name="ete") == []
        assert "only with the accents" in (await engine.videos(gallery=NAME, name="ete")).warnings[0]
    assert "did you mean 'year'" in (await engine.videos(gallery=NAME, filter={"yaer": 1})).warnings[0]
    with pytest.raises(InputError, match="unknown operator"):
        await engine.videos(gallery=NAME, filter={"year": {"$near": 1}})


@pytest.mark.parametrize(
    ("stored", "typed"),
    [
        ("Cafe\u0301", "Café"),
        ("Zürich", "ZURICH"),
        ("Straße", "strasse"),
        ("Łódź Tromsø", "lodz tromso"),
        ("İstanbul", "istanbul"),
        ("ΟΔΌΣ", "οδος"),
        ("Anna’s", "anna's"),
        ("\uff21\uff11", "a1"),
        ("\u1112\u1161\u11ab", "한"),
    ],
)
def test_a_name_is_folded_as_people_type_it(stored, typed):
    assert listing.folded(stored) == listing.folded(typed)


async def test_keys_have_their_kinds_and_values_that_a_filter_finds(engine):
    answer = await engine.metadata_keys(gallery=NAME)
    assert answer.complete
    assert {key.key: (key.kind, key.values, key.min, key.max) for key in answer.keys} == {
        "$folder": ("text", ["Trip", "Trip/day 2", "home"], None, None),
        "$duration": ("number", [2, 9], 2, 9),
        "$width": ("number", [48], 48, 48),
        "$height": ("number", [32], 32, 32),
        "good": ("boolean", [True], None, None),
        "lens.mm": ("number", [35], 35, 35),
        "note": ("text", [], None, None),
        "on": ("date", ["2021-01-02T10:00:00", "2024-03-01"], "2021-01-02T10:00:00", "2024-03-01"),
        "tags": ("list", ["sea", "sun"], None, None),
        "year": ("number", [2024, 2021.5, "unknown"], 2021.5, 2024),
    }
    for key in answer.keys:
        assert all([(await engine.videos(gallery=NAME, filter={key.key: value})).videos for value in key.values])


async def test_a_large_gallerys_keys_come_from_a_sample_of_all_its_folders(site, clips, name, monkeypatch):
    engine, when = site.engine(), {"creation_time": "2021-07-04T10:00:00Z"}
    dated = clips("yellow", seconds=1, ending="mov", configure=lambda stream: stream.container.metadata.update(when))
    await engine.add(dated, "0/0", gallery=name)
    await asyncio.gather(*(engine.add(dated, f"{n // 20}/{n}", gallery=name) for n in range(1, 40)))
    monkeypatch.setattr(key_values, "SAMPLE", 20)
    answer = await engine.metadata_keys(gallery=name)
    assert (answer.complete, sorted(answer.keys[0].values)) == (False, ["0", "1"])
    assert (answer.keys[-1].key, answer.keys[-1].kind, answer.keys[-1].min[:16]) == (
        "$recorded",
        "date",
        "2021-07-04T10:00",
    )


async def test_metadata_is_merged_with_no_file_and_no_model(site, clips, name, tmp_path):
    engine, file = site.engine(), tmp_path / "gone.mp4"
    file.write_bytes(clips("blue", seconds=9).read_bytes())
    await engine.add(file, "a", gallery=name, metadata={"keep": 1, "drop": 2, "lens": {"mm": 35, "f": 2}, "tags": [1]})
    file.unlink()
    site.model.calls.clear()
    patch = {"keep": True, "drop": None, "lens": {"f": None, "make": "x"}, "tags": [2], "new": {"no": None}}
    merged = {"keep": True, "lens": {"mm": 35, "make": "x"}, "tags": [2], "new": {}}
    assert (await engine.update_metadata("a", patch, gallery=name)).metadata == merged
    assert site.model.calls == []
    assert await found(engine, name, filter={"keep": True}) == await found(engine, name)
    assert await found(engine, name, filter={"drop": 2}) == []

    await asyncio.gather(*(engine.update_metadata("a", {key: 0}, gallery=name) for key in "xyz"))
    with pytest.raises(LimitError, match="metadata_bytes"):
        await engine.update_metadata("a", {"big": "x" * 20_000}, gallery=name)
    with pytest.raises(NotFoundError, match="no video 'b'"):
        await engine.update_metadata("b", {}, gallery=name)
    assert await whole_state(site, name) == {"a": merged | {"x": 0, "y": 0, "z": 0}}
    assert (await engine.update_metadata("a", None, gallery=name)).metadata == {}


async def test_only_the_wanted_galleries_are_counted(new_site, clips):
    site = await new_site()
    for name in ("mine", "theirs"):
        await site.engine().add(clips("red"), "v", gallery=name)
    engine = site.engine(gallery_service=(service := Watched(site.gallery_service)))
    assert [(it.name, it.videos) for it in await engine.galleries(lambda name: name == "mine")] == [("mine", 1)]
    assert service.calls == ["counts"]


async def test_dropped_and_superseded_generations_are_forgotten(new_site, clips):
    site = await new_site()
    for name in ("dropped", "kept"):
        await site.engine().add(clips("red"), "v", gallery=name)
    records = site.engine()._deps.record_store
    gone = [await records.current(name) for name in ("dropped", "kept")]
    await site.engine().drop("dropped")
    await site.engine("another").reindex("kept")
    assert set(site.gallery_service._open._generations) == {(await records.current("kept")).id}
    # A late call, from a search that began before the change, must not bring one back.
    for generation in gone:
        with pytest.raises((NotFoundError, ConflictError)):
            await site.gallery_service.counts(generation)
    assert len(site.gallery_service._open._generations) == 1

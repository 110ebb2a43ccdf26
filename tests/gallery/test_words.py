"""Transcripts in a gallery: stored with the video, searched with `said`, and kept through every other change."""

import asyncio

import pytest

from cascade.errors import InputError, StorageError
from cascade.format.layout import is_words_key
from cascade.format.origins import Lookup
from cascade.gallery.writing.transcripts import remove_transcripts, store_heard, transcripts_of
from cascade.milvus.word_rows import FIRST_KEY
from cascade.queries import Query
from cascade.transcripts import Cue, Transcript, Word
from tests.gallery.helpers import Watched, claims, hits, talk, tell

JEWELS = talk((0.2, 1.8, "The crown jewels."))


async def said(engine, gallery, words, **fields):
    return (await engine.search(Query(said=words, **fields), gallery=gallery)).results


async def sayers(engine, gallery, words, **fields):
    return [hit.video for hit in await said(engine, gallery, words, **{"group": "none"} | fields)]


async def word_files(site, gallery):
    return list(filter(is_words_key, await site.store.keys(f"galleries/{gallery}")))


async def sync_of(site, gallery):
    return site.gallery_service._open.sync(await site.engine()._deps.record_store.current(gallery))


async def word_rows(site, gallery):
    return len(await (await sync_of(site, gallery)).words.page(FIRST_KEY, 1000, ["key"], strong=True))


@pytest.fixture(scope="module")
async def talks(site, clips):
    """The clips of `long` are 0-4 (red), 3-7 and 6-10 (blue)."""
    engine, gallery = site.engine(), "talks"
    timed = (Word(0.5, 0.8, "Crown"), Word(0.8, 1.4, "jewels"))
    videos = {
        "long": (clips("red", "blue", seconds=5), talk((1, 2, "They keep the crown"), (2, 2.8, "jewels here."))),
        "scattered": (clips("green"), talk((0, 1, "Jewels fell from the crown."))),
        "heard": (clips("blue"), Transcript(cues=[Cue(start=0.1, end=1.9, text="Crown jewels, yes", words=timed)])),
        "copy": (clips("blue"), None),
        "silent": (clips("red"), None),
    }
    for video, (path, transcript) in videos.items():
        await engine.add(path, video, gallery=gallery, metadata={"name": video})
        if transcript:
            await tell(engine, gallery, video, transcript)
    await tell(engine, gallery, "long", talk((1, 3, "Les joyaux, crown jewels."), (8, 9, "Le budget."), name="fr"))
    return gallery


async def test_words_alone_find_moments_with_no_model(site, talks):
    engine = site.engine()
    found = await said(engine, talks, "crown jewels")
    assert site.model.calls == []
    assert found[-1].video == "scattered"
    assert {(hit.id, hit.start, hit.end, hit.said, *hit.copies) for hit in found} == {
        ("long#t=0,4", 1, 2.8, "They keep the crown jewels here."),
        ("copy", 0.5, 1.4, "Crown jewels, yes", "heard"),
        ("scattered", 0, 1, "Jewels fell from the crown."),
    }
    assert [hit.metadata["name"] for hit in found] == [hit.video for hit in found]
    pages = [await engine.search(Query(said="crown jewels", top=1, offset=n), gallery=talks) for n in range(3)]
    assert [(*page.results, page.more) for page in pages] == list(zip(found, [True, True, False], strict=True))

    assert await sayers(engine, talks, "JOYAUX") == ["long"]
    assert await sayers(engine, talks, "here les") == await sayers(engine, talks, '") or (key != "') == []
    assert await sayers(engine, talks, "crown", filter={"name": "heard"}) == ["heard"]
    assert await sayers(engine, talks, "crown", exclude=["long#t=0,4", "heard"]) == ["scattered"]


async def test_with_an_edit_the_cascade_ranks_only_the_clips_that_have_the_words(site, talks):
    engine = site.engine()
    everything = {hit.id: hit.similarity for hit in await hits(engine, talks, "blue")}
    found = await hits(engine, talks, "blue", said="crown jewels")
    assert [hit.id for hit in found][:2] == ["copy", "heard"]
    assert {hit.id for hit in found} == {"copy", "heard", "long#t=0,4", "scattered"}
    assert [hit.similarity for hit in found] == pytest.approx([everything[hit.id] for hit in found])
    [hit] = await hits(engine, talks, None, video_id="silent", said="budget")
    assert (hit.start, hit.end, hit.said, hit.passage.start) == (6, 10, "Le budget.", 8)
    assert await hits(engine, talks, "blue", said="budget", filter={"name": "heard"}, policy="paper") == []


async def test_words_follow_their_video(site, clips, name):
    engine, deps = site.engine(), site.engine()._deps
    await engine.add(clips("red", "blue", seconds=5), "a", gallery=name)
    for query in (Query(said="crown"), Query(said="crown", edit="red")):
        with pytest.raises(InputError, match=r"no words.*--transcribe"):
            await engine.search(query, gallery=name)
    transcript = talk((3.5, 4.9, "The crown"), (5.1, 6.5, "jewels."))
    await tell(engine, name, "a", transcript)
    await engine.update_metadata("a", {"year": 1}, gallery=name)
    assert await sayers(engine, name, "crown jewels", filter={"year": 1}) == ["a"]

    await engine.add(clips("red", "blue", seconds=5), "b", gallery=name)
    await engine.remove("a", gallery=name)
    engine = site.engine(splitting={"above_seconds": 6, "clip_seconds": 5, "overlap_seconds": 0})
    assert (await engine.reindex(name)).finished
    assert await transcripts_of(deps, name, "b") == [transcript]
    assert [hit.id for hit in await hits(engine, name, "blue", said="crown jewels")] == ["b#t=5,10", "b#t=0,5"]

    await (await sync_of(site, name)).words.drop()
    with pytest.raises(StorageError, match="covrage repair"):
        await said(engine, name, "crown")
    assert (await engine.repair(name)).restored == 1
    assert await sayers(engine, name, "crown jewels") == ["b"]

    await engine.add(clips("green"), "b", gallery=name, replace=True)
    assert await transcripts_of(deps, name, "b") == await word_files(site, name) == []
    assert await word_rows(site, name) == 0
    words = (await sync_of(site, name)).words
    await engine.drop(name)
    assert not await words.exists()


@pytest.fixture
async def lone(new_site, clips):
    site = await new_site()
    await (engine := site.engine()).add(clips("red"), "a", gallery="g", copy=True)
    await tell(engine, "g", "a", JEWELS)
    return site, engine


async def test_subtitles_outrank_speech_and_silence_is_remembered(lone):
    site, engine = lone
    deps, sha256 = engine._deps, (await engine.video("a", gallery="g")).sha256
    nothing, heard = talk(origin="speech"), talk((0, 1, "brown duels"), origin="speech")
    assert not await store_heard(deps, "g", "a", sha256, heard)
    await remove_transcripts(deps, "g", "a", None)
    assert not await store_heard(deps, "g", "a", "0" * 64, heard)
    assert await word_files(site, "g") == []

    assert await store_heard(deps, "g", "a", sha256, nothing)
    assert (await engine.known(Lookup(), gallery="g")).videos[0].has_words
    with pytest.raises(InputError, match="no words"):
        await said(engine, "g", "brown")
    await tell(engine, "g", "a", heard)
    site.model.calls.clear()
    await asyncio.gather(*(tell(engine, "g", "a", talk((0, 1, it), name=it)) for it in ("one", "two", "three")))
    assert [it.name for it in await transcripts_of(deps, "g", "a")] == ["one", "three", "two"]
    assert (await sayers(engine, "g", "brown"), await sayers(engine, "g", "three")) == ([], ["a"])
    assert site.model.calls == []
    await engine.repair("g")
    assert (len(await word_files(site, "g")), await word_rows(site, "g"), await claims(site.store, "g")) == (1, 3, [])


async def test_many_matches_come_in_pages_that_agree(lone, clips):
    _, engine = lone
    for video, colour in (("b", "green"), ("c", "blue")):
        await engine.add(clips(colour), video, gallery="g")
        cues = [(n / 100, (n + 1) / 100, ("tea time " if n % 2 else "time for tea ") + "la " * 70) for n in range(80)]
        await tell(engine, "g", video, talk(*cues))
    everything = await said(engine, "g", "tea time", top=1000)
    assert [len(hit.passage.matched) for hit in everything] == [1] * 80 + [2] * 80
    assert await said(engine, "g", "tea time", top=30, offset=70) == everything[70:100]
    assert sorted(await sayers(engine, "g", "tea time", group="video")) == ["b", "c"]


async def test_words_that_are_written_during_a_reindexing_are_kept(lone):
    site, engine = lone
    waiting = [talk((0, 1, "The budget."))]

    async def before(method, arguments):
        if method == "at_milvus" and waiting:
            await tell(engine, "g", "a", waiting.pop())

    other = site.engine(gallery_service=Watched(site.gallery_service, before))
    assert (await other.reindex("g")).embedded == 1
    assert (await sayers(other, "g", "budget"), await sayers(other, "g", "crown")) == (["a"], [])
    assert len(await word_files(site, "g")) == 1


async def test_repair_rebuilds_checks_and_mends_words(lone, clips):
    site, engine = lone
    sync = await sync_of(site, "g")
    await site.gallery_service.drop_index(sync.generation.id)
    assert ((await engine.repair("g")).restored, (await engine.repair("g")).restored) == (1, 0)
    assert await sayers(engine, "g", "crown") == ["a"]

    for lost in (sync.generation.record_key("a"), "vectors.f32"):
        await site.store.delete(next(key for key in await site.store.keys("galleries/g") if key.endswith(lost)))
        assert [it.id for it in (await engine.repair("g", check=True)).mended] == ["a"]
        assert await transcripts_of(engine._deps, "g", "a") == [JEWELS]

    [damaged] = await word_files(site, "g")
    await engine.add(clips("red"), "copy", gallery="g")
    await site.store.put(damaged, (await site.store.get(damaged)).replace(b"crown", b"clown"))
    site.model.calls.clear()
    assert [it.id for it in (await engine.repair("g", check=True)).mended] == ["a"]
    assert await transcripts_of(engine._deps, "g", "a") == [JEWELS]

    await engine.remove("copy", gallery="g")
    await site.store.delete(*await word_files(site, "g"))
    assert "missing (words)" in (await engine.repair("g")).problems[0].error
    assert "its words are lost" in (await engine.repair("g", check=True)).mended[0].error
    assert ((await engine.repair("g", check=True)).problems, site.model.calls) == ([], [])

"""How whole ingestions split videos, and which splitting a gallery has."""

import json

import pytest

from cascade.engine import Engine
from cascade.errors import ConflictError
from cascade.format.frame_loader import frame_loader
from cascade.format.layout import manifest_key
from cascade.queries import Query
from cascade.roles import CONTEXT, Embedding, Space
from cascade.settings import Settings
from cascade.settings.video import Decoding
from cascade.video import Decoder
from tests.gallery.conftest import open_site
from tests.gallery.helpers import VIEWS
from tests.support.roles import COLOURS, ColourModels
from tests.support.videos import CONFORMANCE, write_video
from tests.video.test_shots import shot

FIELD = CONFORMANCE.with_name("field-videos")
CASES = [json.loads(line) for line in (FIELD / "expected.jsonl").read_text().splitlines()]
METHODS = ["shots", "windows"]
NOVEL = {**VIEWS, "rerank": {"selection": "novelty", "size": 64, "budget": 15}}
SHOTS, WINDOWS = [(0, 25), (25, 50), (50, 75)], [(0, 19), (14, 33), (28, 47), (42, 61), (56, 75)]
# Decoding processes import this as they start, and then note each frame that they decode.
COUNTER = """
import cascade.video.streams.frames as module

def counted(*arguments, decode=module.decode):
    frames = decode(*arguments)
    with open({tally!r}, "ab") as tally:
        tally.write(b"." * len(frames))
    return frames

module.decode = counted
"""


@pytest.fixture(scope="module")
async def site(decoder, tmp_path_factory):
    async with open_site(decoder, data_dir=tmp_path_factory.mktemp("data"), frames=NOVEL) as site:
        del site.values["splitting"]
        yield site


@pytest.fixture
def edited(clips):
    return clips("red", "green", "blue", seconds=25)


def spans(video):
    return [(clip.start, clip.end) for clip in video.clips]


async def forget_the_method(site, gallery):
    """Leaves the manifest as it was written before there were shots."""
    manifest = json.loads(await site.store.get(manifest_key(gallery)))
    del manifest["current"]["recipe"]["at_shots"]
    assert list(manifest["current"]["recipe"]["splitting"]) == [
        "enabled", "above_seconds", "clip_seconds", "overlap_seconds"
    ]  # fmt: skip
    await site.store.put(manifest_key(gallery), json.dumps(manifest).encode())


async def test_a_new_gallery_splits_at_shots_and_keeps_short_videos_whole(site, name, clips, edited):
    engine = site.engine()
    assert spans((await engine.add(edited, "long", gallery=name)).video) == SHOTS
    short = await engine.add(clips("red", "green", seconds=30), "short", gallery=name)
    assert [clip.id for clip in short.video.clips] == ["short"]
    with pytest.raises(ConflictError, match="splitting"):
        await site.engine(splitting={"clip_seconds": 20}).add(edited, "other", gallery=name)


async def test_short_videos_can_be_split_at_their_shots_and_one_shot_keeps_its_id(site, name, clips, tmp_path):
    (advert := tmp_path / "advert.mp4").write_bytes(clips("red", "green", "blue", seconds=10).read_bytes())
    added = await site.engine(splitting={"short_videos": True}).add(advert, "advert", gallery=name)
    assert spans(added.video) == [(0, 10), (10, 20), (20, 30)]
    # The gallery keeps this way of splitting, also through a re-indexing.
    engine = site.engine()
    assert (await engine.reindex(name)).finished
    assert spans(await engine.video("advert", gallery=name)) == spans(added.video)
    steady = await engine.add(clips("yellow", seconds=55), "steady", gallery=name)
    assert [clip.id for clip in steady.video.clips] == ["steady"]

    # The whole video is a source from its stored frames, so it needs no original.
    advert.unlink()
    assert [hit.id for hit in (await engine.search(Query(video_id="advert"), gallery=name)).results] == ["steady"]

    await engine.add(clips("red"), "whole", gallery=f"{name}-whole")
    with pytest.raises(ConflictError, match="splitting"):
        await site.engine(splitting={"short_videos": True}).add(clips("blue"), "other", gallery=f"{name}-whole")


async def test_an_embedder_that_asks_for_context_is_given_the_clips_nearby(clips, tmp_path):
    async def space():
        return Space(len(COLOURS), {CONTEXT: 5})

    async def add_context(clip, neighbours):
        seen[colour(clip)] = [(colour(neighbour), neighbour.seconds) for neighbour in neighbours]
        return Embedding(neighbours[0].vector, b"with context")

    def colour(clip):
        return list(COLOURS)[clip.vector.argmax()]

    seen, settings = {}, Settings(data_dir=tmp_path, splitting={"short_videos": True})
    models = ColourModels(loader := frame_loader(settings))
    models.model.space, models.model.add_context = space, add_context
    async with Engine.open(settings, models) as engine:
        await engine.add(clips("red", "green", "blue", seconds=10), "three")
        await engine.add(clips("yellow"), "whole")
        stored, vectors = await engine.clips()
    assert seen == {"red": [("green", 10)], "green": [("red", 10), ("blue", 10)], "blue": [("green", 10)]}
    assert [list(COLOURS)[vector.argmax()] for vector in vectors] == ["green", "red", "green", "yellow"]
    features = [await loader.features(clip.footage(settings.frames.embed)) for clip in stored]
    assert features == [b"with context"] * 3 + [None]


async def test_an_older_gallery_keeps_its_windows_until_it_is_reindexed(site, name, edited, tmp_path):
    (lost := tmp_path / "lost.mp4").write_bytes(edited.read_bytes())
    await site.engine(splitting={"method": "windows"}).add(lost, "lost", gallery=name)
    await forget_the_method(site, name)
    engine = site.engine()
    assert spans((await engine.add(edited, "a", gallery=name)).video) == WINDOWS
    lost.unlink()
    assert (await engine.reindex(name)).finished
    assert [spans(await engine.video(video, gallery=name)) for video in ("a", "lost")] == [SHOTS, WINDOWS]


@pytest.mark.parametrize("splitting", [{"clip_seconds": 20}, {"overlap_seconds": 0}], ids=["new", "older"])
async def test_windows_that_were_set_outlast_reindexing(site, name, edited, splitting):
    before = (await site.engine(splitting=splitting).add(edited, "a", gallery=name)).video
    if "overlap_seconds" in splitting:
        await forget_the_method(site, name)
    await site.engine().reindex(name)
    assert spans(await site.engine().video("a", gallery=name)) == spans(before) != SHOTS


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("case", [case for case in CASES if "max_clips" in case], ids=lambda case: case["file"])
async def test_a_pause_gives_few_clips(site, name, case, method):
    added = await site.engine(splitting={"method": method}).add(FIELD / case["file"], "a", gallery=name)
    assert len(added.video.clips) <= case["max_clips"]


async def test_a_long_still_is_not_probed_all_through(site, name, clips):
    added = await site.engine().add(clips("red", seconds=200), "a", gallery=name)
    assert [clip.id for clip in added.video.clips] == ["a"] and site.model.calls == ["embed_clip"]


@pytest.fixture(scope="module")
async def counting(tmp_path_factory):
    """A decoder, and the file in which its processes count."""
    folder = tmp_path_factory.mktemp("counter")
    (folder / "sitecustomize.py").write_text(COUNTER.format(tally=str(folder / "tally")))
    decoder = Decoder(Decoding(workers=3))
    yield decoder, folder
    await decoder.close()


async def decodes(site, name, counting, monkeypatch, path, method):
    decoder, folder = counting
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setattr(site, "decoder", decoder)
    (folder / "tally").write_bytes(b"")
    added = await site.engine(splitting={"method": method}).add(path, "a", gallery=name)
    assert len(added.video.clips) > 8
    return (folder / "tally").stat().st_size


@pytest.mark.parametrize("method", METHODS)
async def test_one_keyframe_is_decoded_a_few_times(site, name, counting, monkeypatch, method):
    (case,) = (case for case in CASES if "max_decodes_per_frame" in case)
    count = await decodes(site, name, counting, monkeypatch, FIELD / case["file"], method)
    assert 1 <= count / len(case["frames"]) <= case["max_decodes_per_frame"]


async def test_so_it_is_with_short_shots_and_b_frames(site, name, counting, monkeypatch, tmp_path):
    frames = [frame for seed in range(20) for frame in shot(seed, 99)]
    path = write_video(tmp_path / "a.mp4", frames, options={"x264-params": "b-adapt=0:keyint=9999:scenecut=0"})
    assert 1 <= await decodes(site, name, counting, monkeypatch, path, "shots") / len(frames) <= 4

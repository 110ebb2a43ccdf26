"""Damage in the store harms only itself, `repair` names it, and the advice in each message works."""

import json
import random
import re
import shlex
import shutil
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

import pytest

from cascade.errors import DamageError, ModelError, NotFoundError, OtherSettingsError
from cascade.format.claims import Claim, write_claim
from cascade.format.frame_loader import StoreLoader
from cascade.format.layout import digest
from cascade.jobs.job_store import JobStore
from cascade.jobs.kinds.reindexing import reindex
from cascade.jobs.kinds.repairing import repair
from cascade.jobs.manager import JobManager
from cascade.jobs.messages import ImportRequest
from cascade.jobs.state import State
from cascade.roles import Embedding
from covrage.local import Local
from tests.gallery.conftest import Site, open_site
from tests.gallery.helpers import VIEWS, Watched, claims, found, listed, read, whole_state
from tests.gallery.test_checkpoints import Runs
from tests.support.roles import ColourModel

DAMAGE = {
    "empty": lambda data: b"",
    "truncated": lambda data: data[: len(data) // 2],
    "wrong JSON": lambda data: b'{"video": "x", "status": 3}',
    "garbage": lambda data: random.Random(0).randbytes(len(data)),
}
METADATA = {"red": {"n": 0}, "green": {"n": 1}, "blue": {"n": 2}}


def damage(file, how="truncated"):
    file.write_bytes(DAMAGE[how](file.read_bytes()))


def ids(problems):
    return sorted(problem.id for problem in problems)


class FeatureModel(ColourModel):
    """Stores each vector as features too, and reads them for a query, as `siglip` does."""

    async def embed_clip(self, clip):
        vector = (await super().embed_clip(clip)).vector
        return Embedding(vector, vector.tobytes())

    async def embed_query(self, source, text):
        if source and len(await self.loader.features(source)) != 32:
            raise DamageError("its stored features are damaged")
        return await super().embed_query(source, text)


@dataclass
class Library:
    site: Site
    local: Local
    name: str

    @property
    def folder(self):
        return self.site.store.root / "galleries" / self.name

    @property
    def generation(self):
        return self.folder / json.loads((self.folder / "manifest.json").read_bytes())["current"]["id"]

    def record(self, video):
        return self.generation / "videos" / f"{digest(video)}.json"

    def file(self, video, pattern):
        return sorted((self.generation / "content" / digest(video)).rglob(pattern))[-1]

    async def repair(self, check=False):
        return await self.local.repair(self.name, check=check)

    async def remove_as_advised(self, problem):
        *_, gallery, _, video = shlex.split(re.search("`(covrage remove .*?)`", problem.error)[1])
        await self.local.remove(video, gallery=gallery)

    async def assert_sound(self, videos=METADATA):
        report = await self.repair(check=True)
        assert (report.problems, report.mended, report.videos) == ([], [], len(videos))
        assert await whole_state(self.site, self.name) == videos


@asynccontextmanager
async def library_on(site, name, **changes):
    engine = site.engine(gates={"rerank": "always"}, **changes)
    site.model = engine._deps.models.model = FeatureModel(StoreLoader(site.store, 0))
    local = Local(engine, engine.settings)
    async with local.runner.running(()):
        yield Library(site, local, name)


@pytest.fixture(scope="module")
async def folder_site(decoder, tmp_path_factory):
    async with open_site(decoder, data_dir=tmp_path_factory.mktemp("damage")) as site:
        yield site


@pytest.fixture
def card(tmp_path, clips):
    (folder := tmp_path / "card").mkdir()
    for colour, seconds in (("red", 2), ("green", 7), ("blue", 2)):
        shutil.copy(clips(colour, seconds=seconds), folder / f"{colour}.mp4")
    return folder


@pytest.fixture
async def library(folder_site, name, card):
    """`red` is linked. `green`, which has two clips, and `blue` are copied."""
    async with library_on(folder_site, name) as library:
        for video, metadata in METADATA.items():
            await library.local.add(card / f"{video}.mp4", video, gallery=name, metadata=metadata, copy=video != "red")
        yield library


@pytest.fixture
def restored(decoder, tmp_path):
    """Opens a store that holds only the gallery folder under `tmp_path / "copy"`, with no Milvus data."""

    @asynccontextmanager
    async def restored(name):
        async with open_site(decoder, data_dir=tmp_path / "copy") as site, library_on(site, name) as library:
            await site.gallery_service.start()
            yield library

    return restored


def as_released(library):
    """Takes away what earlier releases did not store."""
    (library.generation / "generation.json").unlink()
    for record in library.generation.glob("videos/*"):
        values = json.loads(record.read_bytes())
        record.write_text(json.dumps({key: values[key] for key in values.keys() - {"checksums", "damaged"}}))


@pytest.mark.parametrize(("how", "released"), [("truncated", True), ("empty", False), ("garbage", False)])
async def test_a_check_names_and_mends_every_kind_of_file(library, card, how, released):
    before = await library.local.videos(gallery=library.name)
    for video, pattern in (("red", "*.pack"), ("green", "features"), ("blue", "thumbnail.jpg"), ("green", "*.f32")):
        if released:
            as_released(library)
        damage(library.file(video, pattern), how)
        report = await library.repair(check=True)
        assert (ids(report.mended), report.problems) == ([video], []), pattern
    assert await library.local.videos(gallery=library.name) == before
    assert (
        await read(await library.local.engine.media("blue", gallery=library.name)) == (card / "blue.mp4").read_bytes()
    )
    await library.assert_sound()


async def test_a_search_names_the_damaged_video_and_the_remedy(library):
    damage(library.file("blue", "*.pack"))
    (degraded,) = (await library.local.search("blue", gallery=library.name)).trace.degraded
    assert "blue: a frame pack is damaged" in degraded.detail
    assert f"`covrage repair --check --gallery {library.name}`" in degraded.detail
    await library.repair(check=True)
    assert (await library.local.search("blue", gallery=library.name)).trace.degraded == []


async def test_a_plain_repair_reports_missing_files_with_no_model(library):
    for video, pattern in (("red", "features"), ("green", "*.pack"), ("blue", "original")):
        library.file(video, pattern).unlink()
    library.site.model.calls.clear()
    assert (ids((await library.repair()).problems), library.site.model.calls) == (["blue", "green", "red"], [])
    library.site.model.failing["embed_clip"] = ModelError("no answer")
    assert ["no answer" in it.error for it in (await library.repair(check=True)).problems].count(True) == 2
    library.site.model.failing.clear()
    report = await library.repair(check=True)
    assert (ids(report.mended), ids(report.problems)) == (["green", "red"], ["blue"])
    await library.remove_as_advised(*report.problems)
    await library.assert_sound({"red": {"n": 0}, "green": {"n": 1}})


async def test_a_damaged_original_comes_back_from_a_duplicate_or_from_indexing_again(folder_site, name, card):
    shutil.copy(card / "red.mp4", card / "same.mp4")
    async with library_on(folder_site, name) as library:
        await library.local.index(card, gallery=name, copy=True, metadata={"n": 1})
        for video in ("red.mp4", "blue.mp4"):
            damage(library.file(video, "original"), "garbage")
        report = await library.repair(check=True)
        assert (ids(report.mended), ids(report.problems)) == (["red.mp4"], ["blue.mp4"])
        assert f"`covrage index --rehash --gallery {name} FOLDER`" in report.problems[0].error
        assert ids((await library.repair()).problems) == ["blue.mp4"]

        indexed = await library.local.index(card, gallery=name, rehash=True)
        assert (indexed.replaced, indexed.unchanged) == (1, 3)
        assert library.file("blue.mp4", "original").read_bytes() == (card / "blue.mp4").read_bytes()
        await library.assert_sound({file.name: {"n": 1} for file in card.iterdir()})


async def test_damage_is_not_copied_to_a_duplicate(library, card):
    damage(library.file("blue", "features"), "garbage")
    await library.local.add(card / "blue.mp4", "again", gallery=library.name)
    assert ids((await library.repair(check=True)).mended) == ["blue"]


async def test_a_damaged_playable_copy_is_made_again(library, clips):
    await library.local.add(clips("red", ending="avi", codec="mpeg4"), "old", gallery=library.name)
    whole = await read(await library.local.engine.media("old", gallery=library.name))
    assert (await library.repair(check=True)).mended == []
    damage(library.file("old", "playable.mp4"))
    assert ids((await library.repair(check=True)).mended) == ["old"]
    assert len(await read(await library.local.engine.media("old", gallery=library.name))) == len(whole)


async def test_a_check_goes_on_from_its_checkpoint(library):
    for video in METADATA:
        damage(library.file(video, "*.pack"))
    runs = Runs(library.site, "repair", library.name)
    runs.state.check = True
    with pytest.raises(ModelError):
        await runs.take(repair, lambda name, count: (name, count) == ("mend_video", 3))
    report = await runs.take(repair)
    assert (ids(report.mended), report.problems, runs.steps) == (sorted(METADATA), [], ["mend_video"])


@pytest.mark.parametrize("how", ["truncated", "garbage", "deleted", "another's"])
async def test_a_damaged_record_harms_only_its_video(library, card, how):
    local, name = library.local, library.name
    for video in ("red", "green"):
        if how == "deleted":
            library.record(video).unlink()
        elif how == "another's":
            shutil.copy(library.record("blue"), library.record(video))
        else:
            damage(library.record(video), how)
    page = await local.videos(gallery=name)
    assert [video.id for video in page.videos] == ["blue"]
    assert how == "deleted" or ["of 'green' is damaged" in it for it in page.warnings] == [True, False]
    assert (await found(local.engine, name, "blue"))[0] == "blue"
    assert ids((await library.repair()).problems) == ["green", "red"]
    report = await library.repair(check=True)
    assert (ids(report.mended), report.problems, report.videos) == (["green", "red"], [], 3)
    await library.assert_sound()


async def test_syncs_go_on_past_a_damaged_record(folder_site, name, card):
    async with library_on(folder_site, name) as library:
        await library.local.index(card, gallery=name)
        for video in ("red.mp4", "green.mp4"):
            damage(library.record(video))
        (card / "green.mp4").unlink()
        indexed = await library.local.index(card, gallery=name, rehash=True, prune=True)
        assert (indexed.unchanged, ids(indexed.failed)) == (1, ["red.mp4"])
        started = await library.local.start_import([str(card)], gallery=name, link=True)
        status = await library.local.wait_for_import(started.id)
        assert (status.state, status.succeeded, ids(status.errors)) == ("done", 1, ["red.mp4"])
        await library.remove_as_advised(*(await library.repair(check=True)).problems)
        await library.assert_sound({"red.mp4": {}, "blue.mp4": {}})


async def test_damaged_claims_and_notes_are_cleared(library):
    store, generation = library.site.store, await library.local.engine._deps.record_store.current(library.name)
    for how in DAMAGE:
        await write_claim(store, generation, claim := Claim(video="red", content="1" * 32, machine="another"))
        damage(store.root / claim.key(generation), how)
    for junk in ("claims/junk", "playable/junk"):
        await store.put(f"{generation.folder}/{junk}", b"")
    await library.local.update_metadata("red", {"n": 5}, gallery=library.name)
    assert len((await library.repair()).mended) == 5 and await claims(store, library.name) == []

    async def remove_and_damage_the_note(method, arguments):
        if method == "swap" and arguments[0].startswith("trash/") and library.record("blue").exists():
            await library.local.remove("blue", gallery=library.name)
            for note in library.generation.glob("changes/*"):
                damage(note, "garbage")

    assert (await library.site.engine(store=Watched(store, remove_and_damage_the_note)).reindex(library.name)).finished
    assert await listed(library.local, library.name) == ["green", "red"]


async def test_reindexing_embeds_again_what_is_damaged_in_its_unfinished_generation(library):
    runs = Runs(library.site, "reindex", library.name)
    await unfinished_reindexing(runs)
    (new,) = [it for it in library.folder.glob("*/") if it != library.generation]
    damage(new / "videos" / f"{digest('red')}.json")
    damage(next((new / "content" / digest("blue")).rglob("vectors.f32")))
    assert (await library.local.reindex(library.name)).finished
    await library.assert_sound()


async def unfinished_reindexing(runs):
    with pytest.raises(ModelError):
        await runs.take(reindex, lambda name, _: name == "draft")


async def test_a_damaged_manifest_is_restored_or_dropped(library):
    local, name, manifest = library.local, library.name, library.folder / "manifest.json"
    current = library.generation
    await unfinished_reindexing(Runs(library.site, "reindex", name))
    await local.remove("red", gallery=name)
    for how in (*DAMAGE, "deleted"):
        manifest.unlink() if how == "deleted" else damage(manifest, how)
        with pytest.raises((DamageError, NotFoundError), match=f"no gallery|`covrage repair --gallery {name}`.*drop"):
            await local.search("red", gallery=name)
        report = await library.repair()
        assert (len(report.mended), report.problems, library.generation) == (1, [], current)
    await library.assert_sound({"green": {"n": 1}, "blue": {"n": 2}})
    damage(manifest)
    await local.drop(name)
    assert await library.site.store.keys(f"galleries/{name}") == await library.site.store.keys("trash") == []


async def test_a_released_manifest_is_restored_only_from_settings_that_fit(library):
    as_released(library)
    damage(library.folder / "manifest.json")
    other_frames = {stage: {**view, "size": 32} for stage, view in VIEWS.items()}
    with pytest.raises(OtherSettingsError, match="--profile NAME"):
        await library.site.engine(frames=other_frames).repair(library.name)
    assert "profile paper" in (await library.repair()).mended[0].error
    await library.assert_sound()


async def test_a_copy_made_during_writes_is_not_sound_and_loses_no_original(library, restored, card, clips, tmp_path):
    """The records are copied first, and the files after two replacements and an addition."""
    name, copy = library.name, tmp_path / "copy/store/galleries" / library.name
    shutil.copytree(library.folder, copy, ignore=shutil.ignore_patterns("content"))
    await library.local.add(clips("yellow"), "blue", gallery=name, replace=True, copy=True)
    await library.local.add(clips("white"), "red", gallery=name, replace=True)
    await library.local.add(clips("purple"), "new", gallery=name, copy=True)
    shutil.copytree(library.generation / "content", copy / library.generation.name / "content")
    originals = set(copy.rglob("original"))
    async with restored(name) as library:
        key = str(library.record("new").relative_to(library.site.store.root))
        for _ in range(2):
            assert ids((await library.repair()).problems) == ["blue", key, "red"]
        report = await library.repair(check=True)
        assert (ids(report.mended), ids(report.problems)) == (["red"], ["blue", key])
        assert set(copy.rglob("original")) == originals and len(originals) == 3
        for problem in report.problems:
            await library.remove_as_advised(problem)
        await library.assert_sound({"red": {"n": 0}, "green": {"n": 1}})


@pytest.fixture
async def switch(library, tmp_path):
    """Re-indexes, and returns a function that composes a copy from the moments `before`, `during` and `after`."""
    name, store = library.name, library.site.store
    old = library.generation.name
    shutil.copytree(library.folder, tmp_path / "before")
    await unfinished_reindexing(Runs(library.site, "reindex", name))
    shutil.copytree(library.folder, tmp_path / "during")
    await library.local.reindex(name)
    shutil.copytree(library.folder, tmp_path / "after")
    new, copy = library.generation.name, tmp_path / "copy/store"
    # At this moment the new generation lacks one video.
    (tmp_path / "during" / new / "videos" / f"{digest('blue')}.json").unlink()
    shutil.rmtree(tmp_path / "during" / new / "content" / digest("blue"))
    assert await store.keys("trash") == []

    def compose(manifest, old_at, new_at):
        (folder := copy / "galleries" / name).mkdir(parents=True)
        shutil.copy(tmp_path / manifest / "manifest.json", folder)
        for generation, moment in ((old, old_at), (new, new_at)):
            if moment:
                shutil.copytree(tmp_path / moment / generation, folder / generation)
        (copy / "trash").mkdir()
        (copy / "trash" / f"{name}.{old}").touch()

    return compose


@pytest.mark.parametrize(
    ("moments", "videos"),
    [
        (("before", None, "after"), METADATA),
        (("after", "before", None), METADATA),
        (("after", "during", "during"), METADATA),
        (("after", None, "during"), {"red": {"n": 0}, "green": {"n": 1}}),
        (("before", None, None), None),
    ],
)
async def test_a_copy_made_across_a_switch_is_not_sound_and_keeps_what_it_has(switch, restored, name, moments, videos):
    switch(*moments)
    async with restored(name) as library:
        assert any("covrage backup" in problem.error for problem in (await library.repair()).problems)
        report = await library.repair(check=True)
        if videos is None:
            assert len(report.problems) == 1
            await library.local.drop(name)
        else:
            assert report.problems == [] and len(list(library.folder.glob("*/"))) == 1
            await library.assert_sound(videos)


@pytest.mark.parametrize("how", DAMAGE)
async def test_a_damaged_job_harms_only_itself(library, card, how):
    local, name, root = library.local, library.name, library.site.store.root
    job_store, request = JobStore(library.site.store, "local"), ImportRequest(sources=[str(card)])
    states = {file: State.new("import", name) for file in ("state.json", "request.json", "plan.json")}
    for file, state in states.items():
        await job_store.create(state, request)
        path = root / "jobs" / ("all" if file == "state.json" else "local") / state.status.id / file
        path.write_bytes(DAMAGE[how](path.read_bytes() if path.exists() else b'{"entries": []}'))
    await library.site.store.put("jobs/admitted/local", DAMAGE[how](b"0" * 32))
    (root / "jobs/local/junk").mkdir(exist_ok=True)

    started = await local.start_import([str(card)], gallery=f"{name}-other")
    assert (await local.wait_for_import(started.id)).succeeded == 3
    assert (await library.repair()).problems == []
    await local.drop(f"{name}-other")
    for file, state in states.items():
        local.runner.take(state.status.id)
        status = await local.wait_for_import(state.status.id)
        assert status.state == "failed" and Path(file).stem in status.error and "start it again" in status.error
    assert [job.state for job in await local.jobs(name)] == ["done", "failed", "failed", "failed"]
    assert (await local.cancel_job(states["state.json"].status.id, gallery=name)).state == "cancelled"
    assert states["state.json"].status.id not in await job_store.unfinished()


async def test_a_drop_whose_job_is_damaged_can_be_started_again(library):
    local, name = library.local, library.name
    idle = JobManager(local.engine.settings, JobStore(library.site.store, "local"), None, lambda job: None)
    job = await idle.start("drop", name)
    damage(library.site.store.root / "jobs/all" / job.id / "state.json")
    assert [(job.kind, job.state) for job in await local.jobs(name)] == [("drop", "failed")]
    await local.drop(name)
    assert not library.folder.exists()


async def test_the_same_holds_in_a_bucket(new_site, s3, card):
    site = await new_site(store=s3.store_settings())
    async with library_on(site, "default") as library:
        for video, metadata in METADATA.items():
            await library.local.add(card / f"{video}.mp4", video, metadata=metadata, copy=True)
        keys = await site.store.keys("galleries")
        (pack,) = [key for key in keys if digest("red") in key and key.endswith(".pack")]
        (record,) = [key for key in keys if key.endswith(f"{digest('green')}.json")]
        await site.store.delete(record)
        for key in (pack, manifest := "galleries/default/manifest.json"):
            await site.store.put(key, b"{")
        report = await library.repair(check=True)
        assert (ids(report.mended), report.problems) == ([manifest, "green", "red"], [])
        await library.assert_sound()

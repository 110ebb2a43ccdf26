import asyncio
import itertools
import shutil

import pytest

from cascade.errors import ConflictError, ModelError
from cascade.format.changes import NOTED, notes_folder
from tests.gallery.helpers import VIEWS, Watched, found, hits, listed, read, whole_state
from tests.support.videos import unlike_any_other

OTHER_FRAMES = {stage: {**view, "size": 32} for stage, view in VIEWS.items()}


async def test_reindexing_keeps_all_but_the_vectors(site, name, clips):
    old = site.engine()
    await asyncio.gather(
        old.add(clips("red"), "linked", gallery=name, metadata={"n": 1}),
        old.add(clips("blue", seconds=9), "copied", gallery=name, copy=True),
    )
    before, _ = await old.video("linked", gallery=name), await found(old, name)
    new = site.engine("other", frames=OTHER_FRAMES, splitting={"enabled": False})
    report = await new.reindex(name)
    assert (report.finished, report.videos, report.embedded) == (True, 2, 2)
    assert await found(new, name) == ["linked", "copied"]
    assert await new.video("linked", gallery=name) == before
    assert await read(await new.media("copied", gallery=name)) == clips("blue", seconds=9).read_bytes()
    assert len(await site.store.folders(f"galleries/{name}")) == 1
    with pytest.raises(ConflictError, match="covrage reindex"):
        await found(old, name)


@pytest.fixture
async def three(new_site, clips, tmp_path):
    site = await new_site()
    for colour in ("red", "green", "blue"):
        await site.engine().add(shutil.copy(clips(colour), tmp_path / f"{colour}.mp4"), colour)
    return site


async def test_an_interrupted_run_changes_nothing_and_goes_on(three):
    before = await hits(three.engine(), "default")
    commits = []

    async def fail_after_two(method, arguments):
        if method == "swap" and "/videos/" in arguments[0]:
            commits.append(arguments[0])
            if len(commits) == 3:
                while len(await three.store.keys(arguments[0].rpartition("/")[0])) < 2:
                    await asyncio.sleep(0.01)
                raise ModelError("interrupted")

    with pytest.raises(ModelError):
        await three.engine("other", store=Watched(three.store, fail_after_two)).reindex()
    assert await hits(three.engine(), "default") == before
    report = await three.engine("other").reindex()
    assert (report.finished, report.embedded, three.model.calls) == (True, 1, ["embed_clip"])


async def test_a_missing_original_loses_nothing(three, tmp_path):
    (tmp_path / "green.mp4").rename(tmp_path / "moved.mp4")
    report = await three.engine("other", frames=OTHER_FRAMES).reindex()
    assert not report.finished and [problem.id for problem in report.problems] == ["green"]
    assert (await found(three.engine(), "default", "green"))[0] == "green"

    # With the same frames, the stored ones will do.
    engine = three.engine("other")
    assert (await engine.reindex()).finished
    assert (await found(engine, "default", "green"))[0] == "green"
    assert "stored frames" in (await engine.video("green")).warnings[0]
    assert len(await three.store.folders("galleries/default")) == 1


async def test_writes_just_before_the_switch_are_carried_over(three, clips):
    writer, written = three.engine(), []

    async def write_once(method, arguments):
        if method == "swap" and arguments[0].startswith("trash/") and not written:
            written.append(await writer.add(clips("yellow"), "late"))
            await writer.add(clips("red"), "red", metadata={"n": 1})
            await writer.remove("blue")

    engine = three.engine("other", store=Watched(three.store, write_once))
    assert (await engine.reindex()).finished
    assert await listed(engine, "default") == ["green", "late", "red"]
    assert await found(engine, "default", filter={"n": 1}) == ["red"]
    assert three.model.calls.count("embed_clip") == 4


async def test_a_write_that_the_switch_overtakes_is_not_acknowledged(three, clips):
    async def reindex_first(method, _):
        if method == "commit":
            await three.engine().reindex()

    engine = three.engine(gallery_service=Watched(three.gallery_service, reindex_first))
    await found(engine, "default")
    with pytest.raises(ConflictError, match="try again"):
        await engine.add(clips("yellow"), "late")
    assert sorted(await found(engine, "default")) == ["blue", "green", "red"]
    assert len({key.split("/")[2] for key in await three.store.keys("galleries")}) == 2


async def test_reindexing_finishes_under_writes_that_never_pause_and_loses_none(new_site, name, clips, tmp_path):
    """Every try at a switch finds a write that is newer than its catching up, until writers are made to wait."""
    site = await new_site()
    writer, expected, written = site.engine(), {}, asyncio.Event()
    await writer.add(clips("red"), "first", gallery=name)
    old = await writer._deps.record_store.current(name)

    async def write(lane):
        for turn in itertools.count():
            video, file = f"{lane}.{turn % 3}", unlike_any_other(clips("blue", seconds=7 if turn % 2 else 2), tmp_path)
            if turn % 4 == 3 and video in expected:
                await writer.remove(video, gallery=name)
                del expected[video]
            else:
                await writer.add(file, video, gallery=name, metadata={"turn": turn}, replace=True)
                expected[video] = {"turn": turn}
            written.set()
            if reindexing.done():
                return

    async def lose_the_race(method, arguments):
        manifest = await writer._deps.record_store.manifest(name)
        if method == "names" and arguments[0].endswith("/changes") and not manifest.writes_paused_until:
            while (await writer._deps.record_store.manifest(name)).switch_token not in (NOTED, None):
                written.clear()
                await written.wait()

    reindexing = asyncio.create_task(site.engine(store=Watched(site.store, lose_the_race)).reindex(name))
    report, *_ = await asyncio.gather(reindexing, write("a"), write("b"))
    assert report.finished and await writer._deps.record_store.current(name) != old
    assert await whole_state(site, name) == {"first": {}, **expected}


async def test_a_write_of_a_release_that_leaves_no_note_is_carried_over(three, clips):
    writer, written = three.engine(), []

    async def write_once(method, arguments):
        if method == "swap" and arguments[0].startswith("trash/") and not written:
            written.append(await writer.add(clips("yellow"), "late"))
            records = writer._deps.record_store
            await three.store.delete_folder(notes_folder(await records.current("default")))
            await records.change_manifest("default", lambda _: {"switch_token": None})

    assert (await three.engine(store=Watched(three.store, write_once)).reindex()).videos == 4
    assert await listed(writer, "default") == ["blue", "green", "late", "red"]

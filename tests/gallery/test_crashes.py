"""A writer dies at any moment, and a plain restart shows every video whole, once, and as last acknowledged."""

import asyncio
import itertools
import json
import os
import random
import shutil
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from cascade.errors import NotFoundError, StorageError
from cascade.gallery.service.gallery_service import GalleryService
from cascade.milvus.lite import Lite
from cascade.milvus.rows import rows_of
from tests.gallery.conftest import open_site
from tests.gallery.helpers import SMALL, Watched, found, hits, listed, whole_state
from tests.gallery.writer import IDS
from tests.support.components import ROOT
from tests.support.videos import unlike_any_other

KILLS = int(os.environ.get("TEST_KILLS", "2"))


async def write_until_killed(values, gallery, seed, files):
    """The writer's lines."""
    arguments = json.dumps(SMALL | values, default=str), gallery, str(seed), *map(str, files)
    writer = await asyncio.create_subprocess_exec(
        sys.executable, "-m", "tests.gallery.writer", *arguments, stdout=asyncio.subprocess.PIPE, cwd=ROOT
    )
    chance = random.Random(seed)
    try:
        lines = [await writer.stdout.readline() for _ in range(chance.randint(16, 40))]
        await asyncio.sleep(chance.random() * 0.2)
        assert writer.returncode is None and all(lines)
    finally:
        with suppress(ProcessLookupError):
            writer.kill()
    lines += (await writer.stdout.read()).splitlines()
    await writer.wait()
    return map(json.loads, lines)


async def test_kill_9(place, decoder, clips, name, tmp_path):
    values = place | {"data_dir": tmp_path}
    files = clips("red"), clips("blue"), clips("green", "red", seconds=5), clips("blue", "yellow", seconds=9)
    state = {}
    for seed in range(KILLS):
        allowed = {video: [state.get(video)] for video in IDS}
        for event, video, change in await write_until_killed(values, name, seed, files):
            allowed[video] = [*allowed[video], change] if event == "begun" else [change]
        async with open_site(decoder, **values) as site:
            state = await whole_state(site, name)
            for video in IDS:
                assert state.get(video) in allowed[video]
            for video, metadata in state.items():
                assert (await site.engine().video(video, gallery=name)).size == Path(metadata["file"]).stat().st_size


@pytest.fixture
def shared_milvus(tmp_path):
    """A Milvus that outlives its gateways, and answers without a server's waits."""
    lite = Lite(tmp_path / "shared")
    yield {"uri": lite.start(), "index": "FLAT"}
    lite.close()


@pytest.mark.parametrize("change", ["replace", "remove"])
async def test_stopping_at_every_step(decoder, clips, tmp_path, shared_milvus, change):
    values = {"data_dir": tmp_path, "milvus": shared_milvus}
    old, new, seen = {"is": "old"}, {"is": "new"} if change == "replace" else None, []
    for last_step in itertools.count():
        steps = itertools.count()

        async def die(method, _, last_step=last_step, steps=steps):
            if method in ("put", "swap", "delete", "delete_all", "delete_folder", "read") and next(steps) >= last_step:
                raise StorageError("dead")

        async with open_site(decoder, **values) as survivor, open_site(decoder, **values) as doomed:
            await survivor.engine().add(clips("red", seconds=7), "v", metadata=old, replace=True)
            store = Watched(doomed.store, die)
            gallery_service = GalleryService(doomed.engine().settings, store)
            engine, finished = doomed.engine(store=store, gallery_service=gallery_service), False
            with suppress(StorageError):
                await (engine.add(clips("blue"), "v", metadata=new, replace=True) if new else engine.remove("v"))
                finished = True
            await gallery_service.close()
            meanwhile = [hit.metadata for hit in await hits(survivor.engine(), "default")]
            assert meanwhile in ([old], [new] if new else [])
            seen.append((await whole_state(doomed, "default")).get("v"))
        if finished:
            break
    assert seen == [old] * seen.count(old) + [new] * seen.count(new) and seen[0] == old and seen.count(new) > 2


async def test_a_batch_that_stops_at_any_step_leaves_each_video_whole(decoder, clips, tmp_path, shared_milvus):
    values, files = {"data_dir": tmp_path, "milvus": shared_milvus}, [clips("red", seconds=7), clips("blue")]
    async with open_site(decoder, **values) as site:
        await site.engine().add(clips("green", seconds=7), "0", metadata={"step": None})
    for last_step in itertools.count():
        steps, together = itertools.count(), asyncio.Barrier(2)

        async def die(method, _, last_step=last_step, steps=steps):
            if method in ("swap", "delete_all", "delete_folder") and next(steps) >= last_step:
                raise StorageError("dead")

        async def meet(method, _, together=together):
            if method == "commit":
                await together.wait()

        async with open_site(decoder, **values) as doomed:
            gallery_service = GalleryService(doomed.engine().settings, Watched(doomed.store, die))
            engine = doomed.engine(gallery_service=Watched(gallery_service, meet))
            # One replaces a split video, and the other is new.
            ids, metadata = ("0", f"new {last_step}"), {"step": last_step}
            adds = (
                engine.add(unlike_any_other(file, tmp_path), id, metadata=metadata, replace=True)
                for file, id in zip(files, ids, strict=True)
            )
            outcomes = await asyncio.gather(*adds, return_exceptions=True)
            acknowledged = {outcome.video.id for outcome in outcomes if not isinstance(outcome, StorageError)}
            await gallery_service.close()
            state = await whole_state(doomed, "default")
        assert all(state[id] == metadata for id in acknowledged) and "0" in state
        if acknowledged:
            break
    assert acknowledged == set(ids) and last_step > 3


async def test_clips_without_their_head_are_never_shown(site, name, clips):
    engine = site.engine()
    await engine.add(clips("red", seconds=12), "v", gallery=name)
    before = await hits(engine, name, "blue")
    record_store = engine._deps.record_store
    generation = await record_store.current(name)
    record = await record_store.record(generation, "v")
    blue = [await site.model.embed_query(None, "blue")] * len(record.clips)
    collection = site.gallery_service._open.sync(generation).collection
    for changes in ({"revision": "a" * 32}, {"revision": "b" * 32, "id": "unborn"}):
        await collection.put(list(rows_of(record.model_copy(update=changes), blue))[:-1])
    await collection.revisions(["v"], strong=True)

    assert await hits(engine, name, "blue") == before
    assert await found(engine, name, "blue", top=1) == [before[0].id]
    assert await listed(engine, name) == ["v"]
    await engine.repair(name)
    await whole_state(site, name)


@pytest.mark.parametrize("torn", ["*.arrow", "*.parquet", "manifest.json*"])
async def test_lite_is_rebuilt_if_a_crash_tore_its_files(decoder, clips, tmp_path, torn):
    async with open_site(decoder, data_dir=tmp_path / "live") as site:
        engine = site.engine()
        await engine.add(clips("red"), "flushed")
        collection = site.gallery_service._open.sync(await engine._deps.record_store.current("default")).collection
        await collection.flush()
        await engine.add(clips("blue", seconds=9), "logged")
        expected = await whole_state(site, "default")
        shutil.copytree(tmp_path / "live", tmp_path / "crashed")
    files = list((tmp_path / "crashed" / "milvus").rglob(torn))
    assert files
    for file in files:
        os.truncate(file, file.stat().st_size // 2)
    async with open_site(decoder, data_dir=tmp_path / "crashed") as site:
        assert await whole_state(site, "default") == expected


async def test_an_interrupted_drop_is_finished(decoder, clips, tmp_path):
    async def die(method, _):
        if method == "delete_names":
            raise StorageError("dead")

    async with open_site(decoder, data_dir=tmp_path) as site:
        gallery_service = GalleryService(site.engine().settings, dying := Watched(site.store, die))
        engine = site.engine(gallery_service=gallery_service, store=dying)
        await engine.add(clips("red"), "v")
        with pytest.raises(StorageError):
            await engine.drop("default")
        await gallery_service.close()
        assert await site.store.keys("galleries")
        await site.gallery_service.start()
        assert await site.store.keys("galleries") == []
        with pytest.raises(NotFoundError):
            await site.engine().gallery()

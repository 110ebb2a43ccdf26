"""The store's contract on a folder and on S3, and the frame cache."""

import asyncio
import os

import numpy as np
import pytest

from cascade.errors import InputError, NotFoundError
from cascade.footage import Footage, Frames, View
from cascade.gallery.layout import features_key, pack_key
from cascade.gallery.loader import StoreLoader
from cascade.gallery.scratch import scratch_folder, sweep_scratch
from cascade.gallery.store import open_store
from cascade.settings import Settings
from cascade.video.packs import pack
from tests.gallery.helpers import Watched

VIEW = View(selection="even", size=64)
PACK = pack(Frames(np.zeros((2, 64, 64, 3), np.uint8), (0.0, 1.0), 2.0))


@pytest.fixture(params=["folder", "s3"])
def store(request, tmp_path):
    where = request.getfixturevalue("s3").store_settings() if request.param == "s3" else {}
    return open_store(Settings(data_dir=tmp_path, store=where))


async def test_swaps_never_lose_an_update(store):
    async def count(writer):
        while True:
            stored = await store.read("count")
            if await store.swap("count", (stored.data if stored else b"") + bytes([writer]), stored and stored.tag):
                return

    await asyncio.gather(*map(count, range(6)))
    stored = await store.read("count")
    assert sorted(stored.data) == list(range(6))
    await store.delete("count")
    assert not await store.swap("count", b"late", stored.tag)


async def test_folders_end_at_a_slash(store, tmp_path):
    (tmp_path / "large").write_bytes(data := os.urandom(6 << 20))
    for key, content in {"a/b/1": b"", "a/b/c/2": b"2", "a/bb/3": tmp_path / "large"}.items():
        await store.put(key, content)
    assert (await store.keys("a/b"), await store.folders("a")) == (["a/b/1", "a/b/c/2"], ["b", "bb"])
    await store.delete_folder("a/b")
    assert await store.keys("a") == ["a/bb/3"]
    await store.download("a/bb/3", tmp_path / "copy")
    assert (tmp_path / "copy").read_bytes() == data
    for use in (store.get, store.size):
        with pytest.raises(NotFoundError):
            await use("a/b/1")


def test_a_web_address_is_no_store():
    with pytest.raises(InputError, match="neither a folder nor a bucket"):
        open_store(Settings(store={"url": "http://127.0.0.1/store"}))


async def test_the_loader_reads_once_and_stays_within_its_bytes(tmp_path):
    store = Watched(open_store(Settings(data_dir=tmp_path)))
    for key in "abc":
        await store.put(pack_key(key, VIEW), PACK)
    await store.put(features_key("a"), b"kept")
    loader = StoreLoader(store, cache_bytes=60_000)
    a, b, c, gone = (Footage(key, key, VIEW) for key in ("a", "b", "c", "gone"))

    impatient = asyncio.create_task(loader.frames(a))
    await asyncio.sleep(0)
    impatient.cancel()
    first, second = await asyncio.gather(loader.frames(a), loader.frames(a))
    assert first is second and first.times == (0, 1)
    for footage in (b, a, c, a, b):
        await loader.frames(footage)
    assert (store.calls.count("get"), loader.cache.hits) == (4, 2)

    assert [await loader.features(footage) for footage in (a, b)] == [b"kept", None]
    assert (await loader.frames(Footage("", "inline", VIEW, PACK))).duration == 2
    with pytest.raises(NotFoundError, match="removed or replaced"):
        await loader.frames(gone)


def test_scratch_folders_of_the_dead_are_swept(tmp_path):
    with scratch_folder(str(tmp_path)) as living:
        dead = living.with_name(f"{living.name}x")
        dead.mkdir()
        for folder in (living, dead):
            os.utime(folder, (0, 0))
        with scratch_folder(str(tmp_path)):
            assert living.exists() and not dead.exists()
    assert not list(tmp_path.iterdir())


def test_a_folder_abandoned_a_moment_ago_is_swept_and_one_in_use_is_not(tmp_path):
    with scratch_folder(str(tmp_path)) as in_use:
        abandoned = tmp_path / "covrage-scratch-abandoned"
        abandoned.mkdir()
        for folder in (in_use, abandoned):
            (folder / "upload").touch()
        sweep_scratch(str(tmp_path))
        assert list(tmp_path.glob("*/upload")) == [in_use / "upload"]

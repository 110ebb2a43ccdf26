"""The store's contract on a folder and on S3."""

import asyncio
import os
import subprocess
import sys

import pytest

from cascade.errors import InputError, NotFoundError
from cascade.settings import Settings
from cascade.storage.opening import open_store
from cascade.storage.store import name_pages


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


async def test_a_stream_is_written_whole_or_not_at_all(store, tmp_path):
    async def chunks(fails):
        for _ in range(6):
            yield bytes([fails]) * (1 << 20)
        if fails:
            raise NotFoundError("the source is gone")

    await store.put("a/large", chunks(False))
    with pytest.raises(NotFoundError, match="the source is gone"):
        await store.put("a/large", chunks(True))
    assert await store.get("a/large") == bytes(6 << 20)
    assert (await store.sizes("a"), await store.names("", "", 9)) == ({"a/large": 6 << 20}, ["a"])
    assert not list(tmp_path.glob("store/a/.*"))


def test_a_web_address_is_no_store():
    with pytest.raises(InputError, match="neither a folder nor a bucket"):
        open_store(Settings(store={"url": "http://127.0.0.1/store"}))


async def test_names_come_in_pages(site, name, monkeypatch):
    monkeypatch.setattr("cascade.storage.store.PAGE", 2)
    for key in ("a/1", "a/2", "a/3", "b.json", "c/1/x", "d/1", "e.json"):
        await site.store.put(f"{name}/{key}", b"")
    await site.store.put(f"{name}x/f", b"")
    assert [names async for names in name_pages(site.store, name)] == [["a", "b.json"], ["c", "d"], ["e.json"]]
    assert await site.store.names(name, "a", 2) == ["b.json", "c"]
    await site.store.delete_names(name, ["b.json", "c"])
    assert await site.store.names(name, "", 9) == ["a", "d", "e.json"]


_FIRST_CALL = """
import asyncio, sys
from cascade.milvus.connection import Milvus
from cascade.settings import Settings

async def main():
    milvus = Milvus(Settings(data_dir=sys.argv[1]))
    await milvus.take_folder()
    await milvus.call("list_collections")
    print("scipy.sparse._csr" in sys.modules)
    await milvus.close()

asyncio.run(main())
"""


def test_pymilvus_has_made_its_unguarded_import_before_any_search(tmp_path):
    assert subprocess.check_output([sys.executable, "-c", _FIRST_CALL, tmp_path], text=True) == "True\n"

"""Reads go on while Milvus or the store refuses writes, and writes heal by themselves."""

import asyncio
from contextlib import contextmanager

import boto3
import pytest
from pymilvus import MilvusClient, MilvusException

from cascade.errors import InputError, StorageError
from cascade.gallery.service import open_generations, recovery
from cascade.gallery.service.gallery_service import GalleryService
from cascade.storage.bucket import open_object
from cascade.storage.store import RefusedWriteError
from tests.gallery.conftest import open_site
from tests.gallery.helpers import Watched, claims, found, listed


@contextmanager
def full_milvus():
    """A server answers so above 95% of its memory. The tests' one cannot be filled, and Lite has no quota."""

    def refuse(*_, **__):
        raise MilvusException(9, "quota exceeded[reason=memory quota exceeded, please allocate more resources]")

    with pytest.MonkeyPatch.context() as patch:
        for method in ("insert", "upsert", "delete"):
            patch.setattr(MilvusClient, method, refuse)
        yield


async def test_a_full_milvus_stops_no_read_and_wastes_no_model_call(place, decoder, clips, name, tmp_path):
    values = place | {"data_dir": tmp_path}

    async def reads_answer(engine):
        await engine.check()
        assert await found(engine, name) == await listed(engine, name) == ["kept"]
        assert (await engine.gallery(name)).videos == 1

    async with open_site(decoder, **values) as site:
        engine = site.engine()
        await engine.add(clips("red"), "kept", gallery=name)
        with full_milvus():
            with pytest.raises(RefusedWriteError, match="memory quota"):
                await engine.add(clips("blue"), "first", gallery=name)
            await reads_answer(engine)
            site.model.calls.clear()
            with pytest.raises(RefusedWriteError, match="memory quota"):
                await engine.add(clips("green"), "second", gallery=name)
            assert site.model.calls == []
    async with open_site(decoder, **values) as restarted:
        engine = restarted.engine()
        with full_milvus():
            await reads_answer(engine)
        await engine.add(clips("green"), "second", gallery=name)
        assert await listed(engine, name) == ["first", "kept", "second"]
        assert await claims(restarted.store, name) == []


@pytest.mark.parametrize("how", ["refused", "hanging"])
async def test_deletes_that_fail_stop_no_start_and_no_read(decoder, clips, tmp_path, monkeypatch, how):
    for module in (open_generations, recovery):
        monkeypatch.setattr(module, "PATIENCE_SECONDS", 0.05)
    hangs = False

    async def no_deletes(method, arguments):
        if method.startswith("delete") and "manifest.json" not in arguments[0]:
            await (asyncio.Event().wait() if hangs else asyncio.sleep(0))
            raise RefusedWriteError("access denied")

    async with open_site(decoder, data_dir=tmp_path) as site:
        for gallery in ("default", "dropped"):
            await site.engine().add(clips("red"), "kept", gallery=gallery)
    async with open_site(decoder, data_dir=tmp_path) as site:
        gallery_service = GalleryService(site.engine().settings, refusing := Watched(site.store, no_deletes))
        for write in (
            site.engine(gallery_service=gallery_service).add(clips("blue"), "new"),
            site.engine(gallery_service=gallery_service, store=refusing).drop("dropped"),
        ):
            with pytest.raises(StorageError, match="access denied"):
                await write
        await gallery_service.close()

        hangs, gallery_service = (
            how == "hanging",
            GalleryService(site.engine().settings, Watched(site.store, no_deletes)),
        )
        engine = site.engine(gallery_service=gallery_service)
        assert await found(engine, "default") == ["kept", "new"]
        assert [gallery.name for gallery in await engine.galleries()] == ["default"]
        await gallery_service.close()


async def test_an_archived_object_is_the_inputs_fault(s3, new_site):
    url, settings = s3.bucket(), (await new_site(store={"options": s3.options})).engine().settings
    keys = {"aws_access_key_id": "testing", "aws_secret_access_key": "testing", "region_name": "us-east-1"}
    objects = boto3.client("s3", endpoint_url=s3.options["endpoint"], **keys)
    objects.put_object(Bucket=url.removeprefix("s3://"), Key="cold.mp4", Body=b"0", StorageClass="GLACIER")
    bucket, key = open_object(f"{url}/cold.mp4", settings.store)
    with pytest.raises(InputError, match="is archived"):
        await bucket.get(key)

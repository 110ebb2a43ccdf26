"""Buckets that videos are imported from, beside a store on another S3 server."""

import json

import pytest

from cascade.settings import Settings
from cascade.storage.bucket import BucketStore
from serve.deployments.arguments import public_args, secret_variables
from serve.fetching.buckets import Buckets
from tests.support.s3 import s3_server


async def test_a_source_is_read_from_its_own_endpoint_and_else_from_the_stores(tmp_path):
    async def filled(server):
        await BucketStore(url := server.bucket(), Settings(store={"options": server.options}).store).put("a.mp4", b"a")
        return url

    async def read(url, **more):
        store = {"url": f"{own}/store", "options": ours.options, **more}
        buckets = Buckets(Settings(store=store, api={"fetch_from": [url]}))
        (found,) = (await buckets.find(url, "")).videos
        await buckets.download(found.place, copy := tmp_path / url.removeprefix("s3://"), 10)
        return copy.read_bytes()

    with s3_server() as ours, s3_server() as theirs:
        own, beside, elsewhere = await filled(ours), await filled(ours), await filled(theirs)
        assert await read(beside) == b"a"
        assert await read(elsewhere, source_options=theirs.options) == b"a"
        assert await read(own, source_options=theirs.options) == b"a"


@pytest.mark.parametrize("secret", ["hunter2", json.dumps({"private_key": "hunter2"})])
def test_a_sources_credentials_reach_replicas_apart_from_the_arguments(secret, monkeypatch):
    monkeypatch.setenv("COVRAGE_STORE__SOURCE_OPTIONS__GOOGLE_SERVICE_ACCOUNT_KEY", secret)
    settings = Settings.load()
    assert settings.store.source_options == {"google_service_account_key": secret}
    assert "hunter2" not in json.dumps(public_args(settings)) + repr(settings)
    assert "hunter2" in secret_variables(settings)["COVRAGE_STORE"]

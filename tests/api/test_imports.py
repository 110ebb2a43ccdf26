import asyncio
import json
import os
import shutil
import time
from collections import Counter

import boto3
import httpx
import pytest

from cascade.errors import ForbiddenError, InputError, LimitError, ModelError, NotFoundError, OverloadedError
from cascade.files import discovery
from cascade.jobs.executor import StepExecutor
from cascade.jobs.job_store import JobStore
from cascade.jobs.kinds import import_plans
from cascade.jobs.leased_run import LeasedRun
from cascade.jobs.services import JobServices
from cascade.jobs.state import State
from cascade.queries import Query
from cascade.storage.bucket import BucketStore
from cascade.storage.opening import open_store
from cascade.storage.store import RefusedWriteError
from covrage.blocking import Client
from covrage.messages import ImportRequest, ImportSource
from covrage.problems import type_of
from serve.fetching.fetcher import Fetcher
from tests.api.sites import problem
from tests.support.api import Hold, added
from tests.support.s3 import s3_server
from tests.support.waiting import until

pytestmark = pytest.mark.timeout(300)


@pytest.fixture
def own(tmp_path, site):
    """Settings under which imports have a store that no other test's server watches."""
    (tmp_path / "clips").mkdir()
    api = {"fetch_from": [site.url, str(tmp_path / "clips")], "import_concurrency": 2}
    return {"store": {"url": str(tmp_path / "store")}, "api": api}


def urls(site, count):
    return [f"{site.url}/{number}.mp4" for number in range(count)]


class Counting:
    """Stands for ingestion. Items from `held_from` on wait at `hold`."""

    def __init__(self, held_from=0):
        self.done, self.held_from, self.hold = Counter(), held_from, Hold(self._finish)

    async def __call__(self, item):
        await (self.hold if int(item.id.removesuffix(".mp4")) >= self.held_from else self._finish)(item)

    async def _finish(self, item):
        self.done[item.id] += 1


def test_urls_and_folders_are_imported_and_each_failure_is_reported(host, own, site, clips, gallery, tmp_path):
    folder = tmp_path / "clips"
    (folder / "東京").mkdir()
    shutil.copy(clips["green"], folder / "東京" / "green.mp4")
    (folder / "empty").mkdir()
    shutil.copy(clips["green"], folder / "\udce9.mp4")
    (folder / "broken.mp4").write_text("not a video")
    (folder / "link.mp4").symlink_to(clips["yellow"])
    (folder / "linked").symlink_to(clips["yellow"].parent)
    site.pages.update({"/a/red.mp4": clips["red"].read_bytes(), "/blue": clips["blue"].read_bytes()})
    sources = [
        f"{site.url}/a/red.mp4?signature=hunter2",
        f"{site.url}/b/red.mp4",
        f"{site.url}/gone.mp4?signature=hunter2",
        ImportSource(url=f"{site.url}/blue", id="sky/blue.mp4", metadata={"year": 2024}),
        ImportSource(url=str(folder), id="local"),
        str(folder / "absent"),
        str(folder / "empty"),
    ]
    with host.serve(**own) as url, Client(url) as client:
        status = client.wait_for_import(client.start_import(sources, gallery=gallery).id)
        videos = {video.id: video.metadata for video in client.videos(gallery=gallery).videos}
        assert client.search(Query(edit="blue"), gallery=gallery).results[0].id == "sky/blue.mp4"
        assert [each.id for each in client.imports()] == [status.id]
        until(lambda: not list((tmp_path / "store").rglob("request.json")))
    assert videos == {"red.mp4": {}, "sky/blue.mp4": {"year": 2024}, "local/東京/green.mp4": {}}
    assert {error.id: error.type.rpartition(":")[2] for error in status.errors} == {
        "red.mp4": "conflict",
        "gone.mp4": "input",
        "local/broken.mp4": "video",
        "local/link.mp4": "forbidden",
        "local/linked": "forbidden",
        "local/\\xe9.mp4": "input",
        "absent": "video",
        None: "input",
    }
    assert (status.state, status.total, status.succeeded, status.failed) == ("done", 11, 3, 8)
    assert not any(b"hunter2" in file.read_bytes() for file in (tmp_path / "store").rglob("*.json"))


@pytest.fixture
def small_pages(monkeypatch):
    for module in (discovery, import_plans):
        monkeypatch.setattr(module, "IMPORT_PAGE", 2)


async def test_a_bucket_prefix_is_imported_with_the_state_in_a_bucket_too(host, clips, gallery, small_pages):
    with s3_server() as s3:
        store = host.settings(store=s3.store_settings()).store
        footage = s3.bucket()
        for key, colour in {"dogs/a/r?d #1%.mp4": "red", "dogs/blue.mp4": "blue", "dogs2/green.mp4": "green"}.items():
            await BucketStore(footage, store).put(key, clips[colour])
        keys = {"aws_access_key_id": "testing", "aws_secret_access_key": "testing", "region_name": "us-east-1"}
        objects = boto3.client("s3", endpoint_url=s3.endpoint, **keys)
        for key in ("dogs/b//x.txt", "dogs/b//y.mp4", "dogs/c.txt"):
            objects.put_object(Bucket=footage.removeprefix("s3://"), Key=key, Body=b"0")
        with host.serve(store=dict(store), api={"fetch_from": [f"{footage}/dogs/"]}) as url, Client(url) as client:
            status = client.wait_for_import(client.start_import([f"{footage}/dogs"], gallery=gallery).id)
            found = client.search(Query(edit="red"), gallery=gallery, video_url=f"{footage}/dogs/blue.mp4")
            with pytest.raises(InputError, match="absent"):
                client.search(Query(), gallery=gallery, video_url=f"{footage}/dogs/absent.mp4")
    assert (status.total, status.succeeded, [error.id for error in status.errors]) == (3, 2, ["b//y.mp4"])
    assert [hit.id for hit in found.results] == ["a/r?d #1%.mp4"]


def test_a_linked_folder_is_paged_through_synced_and_pruned(host, own, clips, gallery, tmp_path, small_pages, site):
    folder, own["api"]["import_items"] = tmp_path / "clips", 1
    names = {"a/b/red.mp4": "red", "a/green.mp4": "green", "a.mp4": "blue", "z/yellow.mp4": "yellow"}
    for name, colour in names.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(clips[colour], folder / name)
    with host.serve(**own) as url, Client(url) as client:

        def imported(metadata=None, **options):
            source = ImportSource(url=str(folder), metadata=metadata)
            status = client.wait_for_import(client.start_import([source], gallery=gallery, link=True, **options).id)
            videos = {video.id: video.metadata for video in client.videos(gallery=gallery).videos}
            return (status.succeeded, status.failed, status.removed), videos

        assert imported({"n": 1}) == ((4, 0, 0), {name: {"n": 1} for name in names})
        assert host.call(host.engine.original, "a.mp4", gallery=gallery).url == (folder / "a.mp4").as_uri()
        # With its size and time as they were, a file is not read.
        before = (folder / "a.mp4").stat()
        (folder / "a.mp4").write_bytes(b"0" * before.st_size)
        os.utime(folder / "a.mp4", ns=(before.st_atime_ns, before.st_mtime_ns))
        (folder / "a/green.mp4").rename(folder / "moved.mp4")
        (folder / "a/b/red.mp4").unlink()
        assert imported() == (
            (3, 0, 1),
            {name: {"n": 1} for name in ("a.mp4", "a/b/red.mp4", "moved.mp4", "z/yellow.mp4")},
        )
        assert imported(prune=True) == ((3, 0, 1), {name: {"n": 1} for name in ("a.mp4", "moved.mp4", "z/yellow.mp4")})
        shutil.rmtree(folder)
        folder.mkdir()
        assert imported(prune=True)[0] == (0, 1, 0)
        with pytest.raises(InputError, match="cannot be linked"):
            client.start_import(urls(site, 1), link=True)


def test_an_import_that_the_first_release_left_unfinished_is_finished(host, own, site, tmp_path):
    name, ingest, when = f"{int(time.time() * 1000):012x}{'0' * 20}", Counting(held_from=99), "2026-01-01T00:00:00Z"
    error = {"url": "/absent", "id": None, "type": "urn:covrage:problem:input", "detail": "there are no videos there"}
    status = {"id": name, "gallery": "default", "state": "running", "created": when, "updated": when}
    status |= {"total": 5, "succeeded": 2, "failed": 1, "errors": [error]}
    entries = [{"source": number, "place": url, "id": f"{number}.mp4"} for number, url in enumerate(urls(site, 4))]
    for key, content in {
        f"all/{name}/state": {"status": status, "owner": "gone", "lease_ends": 0, "done_below": 1, "done_above": [2]},
        f"open/{name}/request": {"sources": [*urls(site, 4), "/absent"], "replace": False},
        f"open/{name}/plan": {"entries": entries, "errors": [error]},
    }.items():
        (file := tmp_path / "store" / "imports" / f"{key}.json").parent.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps(content))
    with host.serve(ingest=ingest, **own) as url, Client(url) as client:
        done = client.wait_for_import(name)
        assert [it.id for it in client.imports()] == [name]
        until(lambda: not list((tmp_path / "store").rglob("request.json")))
    assert (done.state, done.total, done.succeeded, done.failed, len(done.errors)) == ("done", 5, 4, 1, 1)
    assert sorted(ingest.done) == ["1.mp4", "3.mp4"]


def test_a_bad_request_starts_nothing(host, own, site, http):
    refused = http.post("/v1/galleries/default/imports", json={"sources": urls(site, 1)})
    assert "api.fetch_from" in problem(refused, 403)
    own["api"]["import_items"] = 3
    with host.serve(**own) as url, Client(url) as client:
        for error, sources in [
            (ForbiddenError, [*urls(site, 1), "http://other.test/a.mp4"]),
            (LimitError, urls(site, 4)),
            (LimitError, [ImportSource(url=site.url, metadata={"a": "x" * 17_000})]),
            (InputError, [ImportSource(url=site.url, id=" ")]),
        ]:
            with pytest.raises(error):
                client.start_import(sources)
        assert client.imports() == []
        for name in ("0" * 32, "..", "\0"):
            with pytest.raises(NotFoundError):
                client.cancel_import(name)
    assert not site.seen


def test_imports_share_a_bound_and_any_replica_reports_and_cancels(host, own, site):
    ingest = Counting(held_from=3)
    own["api"]["max_imports"] = 2
    with (
        host.serve(ingest=ingest, **own) as url,
        host.serve(ingest=ingest, **own) as other_url,
        Client(url, retries=0) as client,
        Client(other_url) as other,
    ):
        first = client.start_import(urls(site, 10)).id
        until(lambda: other.import_status(first).succeeded == 3 and ingest.hold.started == 2)
        answer = httpx.post(f"{url}/v1/galleries/b/imports", json={"sources": urls(site, 5)}, trust_env=False)
        second = answer.json()["id"]
        assert (answer.status_code, answer.headers["location"]) == (202, f"/v1/imports/{second}")
        until(lambda: other.import_status(second).total == 5)
        assert (ingest.hold.started, ingest.done.total()) == (2, 3)
        with pytest.raises(OverloadedError):
            client.start_import(urls(site, 1))
        assert client.search(Query(edit="blue")).results[0].id == "blue.mp4"

        other.cancel_import(first)
        status = other.wait_for_import(first)
        assert (status.state, status.total, status.succeeded, ingest.hold.cancelled) == ("cancelled", 10, 3, 2)
        ingest.hold.release()
        assert other.wait_for_import(second).succeeded == 5
        assert other.cancel_import(second).state == "done"
    assert ingest.done.total() == 8


def test_after_a_restart_one_of_several_replicas_goes_on_where_it_stopped(host, own, site):
    before, after = Counting(held_from=4), [Counting(held_from=99) for _ in range(3)]
    with host.serve(ingest=before, **own) as url, Client(url) as client:
        name = client.start_import(urls(site, 12)).id
        until(lambda: before.hold.started == 2)
    with (
        host.serve(ingest=after[0], **own),
        host.serve(ingest=after[1], **own),
        host.serve(ingest=after[2], **own) as url,
        Client(url) as client,
    ):
        status = client.wait_for_import(name)
    assert (status.state, status.succeeded) == ("done", 12)
    assert sorted(replica.done.total() for replica in after) == [0, 0, 8]
    assert set(sum((replica.done for replica in after), before.done).values()) == {1}


async def test_replicas_that_start_together_do_not_both_take_an_import(host, own, site):
    settings, ingest = host.settings(**own), Counting(held_from=99)
    job_store, state = JobStore(open_store(settings)), State.new("import", "default")
    await job_store.create(state, ImportRequest(sources=urls(site, 20)))

    async def perform(task):
        await ingest(task.found)
        return added(task)

    executor, engine = StepExecutor(perform, lambda: 2), host.engine
    services = JobServices(settings, job_store, Fetcher(settings), engine.dependencies, executor, engine.check, type_of)
    await asyncio.gather(*(LeasedRun(state.status.id, services).take() for _ in range(6)))
    assert (len(ingest.done), ingest.done.total()) == (20, 20)


async def test_a_replica_that_lost_its_lease_stops_and_a_dead_ones_lease_runs_out(host, own, site):
    own["api"]["import_lease_seconds"] = 3
    job_store, ingest = JobStore(open_store(host.settings(**own))), Counting(held_from=2)

    def held_by_a_dead_replica(seconds):
        return lambda state: state.model_copy(update={"owner": "dead", "lease_ends": time.time() + seconds})

    with host.serve(ingest=ingest, **own) as url, Client(url) as client:
        name = client.start_import(urls(site, 6)).id
        until(lambda: client.import_status(name).succeeded == 2)
        await job_store.change(name, held_by_a_dead_replica(3600))
        until(lambda: ingest.hold.cancelled == ingest.hold.started >= 2)
        ingest.hold.release()
        assert ((await job_store.state(name)).owner, ingest.done.total()) == ("dead", 2)
        await job_store.change(name, held_by_a_dead_replica(0.2))
        assert client.wait_for_import(name).succeeded == 6
    assert set(ingest.done.values()) == {1}


def test_a_full_queue_is_waited_out_and_other_failures_get_a_few_tries(host, own, site):
    tries = Counter()

    async def ingest(item):
        tries[item.id] += 1
        if item.id == "0.mp4" and tries[item.id] < 6:
            raise OverloadedError("full")
        if item.id == "1.mp4":
            raise ModelError("the embedder is down")
        if item.id == "2.mp4":
            raise KeyError("inner detail")

    with host.serve(ingest=ingest, **own) as url, Client(url) as client:
        status = client.wait_for_import(client.start_import(urls(site, 4)).id)
    assert tries == {"0.mp4": 6, "1.mp4": 3, "2.mp4": 1, "3.mp4": 1}
    details = {error.id: error.detail for error in status.errors}
    assert details == {"1.mp4": "the embedder is down", "2.mp4": f"the server failed; its log has import {status.id}"}


def test_an_outage_of_the_service_fails_no_item(host, own, site):
    class Starting:
        refusals, dependencies = 20, host.engine.dependencies

        async def check(self):
            if self.refusals:
                raise ModelError("the embedder is loading")

        async def ingest(self, item):
            self.refusals = max(self.refusals - 1, 0)
            await self.check()

    backend = Starting()
    with host.serve(backend, backend.ingest, retries={"longest_wait": 0}, **own) as url, Client(url) as client:
        status = client.wait_for_import(client.start_import(urls(site, 2)).id)
    assert (status.succeeded, status.failed, backend.refusals) == (2, 0, 0)


def test_refused_writes_pause_an_import_until_they_are_taken(host, own, site):
    tries, refusing = Counter(), True

    async def ingest(item):
        tries[item.id] += 1
        if refusing:
            raise RefusedWriteError("memory quota exceeded")

    with host.serve(ingest=ingest, **own) as url, Client(url) as client:
        name = client.start_import(urls(site, 5)).id
        until(lambda: tries["0.mp4"] > 10 and client.import_status(name).paused == "memory quota exceeded")
        assert len(tries) == 2
        refusing = False
        status = client.wait_for_import(name)
    assert (status.succeeded, status.failed, status.paused) == (5, 0, None)


def test_dropping_a_gallery_cancels_the_imports_into_it(host, own, site, clips, gallery):
    ingest, own["api"]["import_concurrency"] = Counting(), 4
    with host.serve(ingest=ingest, api=own["api"]) as url, Client(url) as client:
        client.add(clips["red"], "red", gallery=gallery)
        doomed, other = (client.start_import(urls(site, 2), gallery=name).id for name in (gallery, "other"))
        until(lambda: ingest.hold.started == 4)
        client.drop(gallery)
        assert (client.wait_for_import(doomed).state, ingest.hold.cancelled) == ("cancelled", 2)
        assert client.import_status(other).state == "running"
        client.cancel_import(other)

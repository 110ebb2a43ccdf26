"""Re-indexing, repair and drop as jobs."""

import time

import httpx
import pytest

from cascade.errors import InputError, ModelError, NotFoundError, UnavailableError
from cascade.format.layout import thumbnail_key
from cascade.jobs import manager
from cascade.jobs.expiry import KEPT_SECONDS, expire
from cascade.jobs.job_store import JobStore
from cascade.milvus.collection import Collection
from cascade.milvus.rows import head_key
from tests.api.sites import problem
from tests.gallery.test_refusals import full_milvus
from tests.support.api import colour_clip
from tests.support.cli import covrage
from tests.support.waiting import until

pytestmark = pytest.mark.timeout(300)


@pytest.fixture
def filled(client, clips, gallery):
    for colour, path in clips.items():
        client.add(path, colour, gallery=gallery)
    return gallery


def ended(client, job):
    until(lambda: client.job(job.id, gallery=job.gallery).finished)
    return client.job(job.id, gallery=job.gallery)


def test_the_routes_answer_when_done_unless_asked_not_to_wait(http, client, filled, host):
    path = f"/v1/galleries/{filled}"
    assert http.post(f"{path}/repair").json()["videos"] == 4
    with host.holding("embed_clip") as hold:
        started = http.post(f"{path}/reindex", headers={"Prefer": "wait=3, Respond-Async"})
        assert (started.status_code, started.headers["location"]) == (202, f"{path}/jobs/{started.json()['id']}")
        until(lambda: hold.started and http.get(started.headers["location"]).json()["total"] == 4)
        job = client.start_job("reindex", filled)
        assert (job.id, job.state, job.done) == (started.json()["id"], "running", 0)
        assert client.search("blue", gallery=filled).results[0].id == "blue"
    assert ended(client, job).report.embedded == 4
    problem(http.get(f"/v1/galleries/default/jobs/{job.id}"), 404)
    problem(http.get(f"/v1/imports/{job.id}"), 404)

    dropping = client.start_job("drop", filled)
    problem(http.get(path), 404)
    ended(client, dropping)
    listed = [(it["kind"], it["state"], it["done"], it["total"]) for it in http.get(f"{path}/jobs").json()["jobs"]]
    assert listed == [(kind, "done", 4, 4) for kind in ("drop", "reindex", "repair")]
    assert host.call(host.engine._deps.store.keys, f"galleries/{filled}") == []
    assert filled not in [it.gallery for it in client.imports()]
    with pytest.raises(NotFoundError, match="no gallery"):
        client.start_job("repair", filled)
    with pytest.raises(InputError, match="start_import"):
        client.start_job("import", filled)


def test_a_cancelled_or_failed_reindexing_leaves_the_gallery_as_it_was(client, filled, host, model):
    before = host.call(host.engine._deps.record_store.current, filled)
    with host.holding("embed_clip") as hold:
        job = client.start_job("reindex", filled)
        until(lambda: hold.started)
        client.cancel_job(job.id, gallery=filled)
        assert (ended(client, job).state, hold.cancelled) == ("cancelled", hold.started)
    model.failing["embed_clip"] = ModelError("no answer")
    with pytest.raises(ModelError, match="no answer"):
        client.reindex(filled)
    assert [(it.state, it.error) for it in client.jobs(filled)] == [("failed", "no answer"), ("cancelled", None)]
    assert host.call(host.engine._deps.record_store.current, filled) == before


def test_refused_writes_pause_a_repair_and_keep_no_caller_waiting(client, filled, host, monkeypatch):
    monkeypatch.setattr(manager, "_PAUSE_SECONDS", 0)
    parts = host.engine._deps
    generation = host.call(parts.record_store.current, filled)
    host.call(Collection.of(parts.gallery_service._milvus, generation.id).delete, [head_key("red")])
    assert client.gallery(filled).videos == 3
    with full_milvus():
        with pytest.raises(UnavailableError, match=r"memory quota.*the repair is paused"):
            client.repair(filled)
        (job,) = client.jobs(filled)
        assert (job.state, "memory quota" in job.paused) == ("running", True)
    assert (ended(client, job).paused, client.gallery(filled).videos) == (None, 4)


def test_old_reports_and_playable_copies_expire(client, url, gallery, host, tmp_path):
    client.add(colour_clip(tmp_path / "a.avi", "red", codec="mpeg4"), "a", gallery=gallery)
    store = host.engine._deps.store

    def copies_and_jobs(after_seconds):
        host.call(expire, JobStore(store), time.time() + after_seconds)
        copies = [key for key in host.call(store.keys, f"galleries/{gallery}") if "playable" in key]
        return len(copies), len(client.jobs(gallery))

    def played():
        return httpx.get(f"{url}/v1/galleries/{gallery}/media?id=a", timeout=120, trust_env=False).raise_for_status()

    played()
    client.repair(gallery)
    assert copies_and_jobs(KEPT_SECONDS - 3600) == (2, 1)
    assert copies_and_jobs(KEPT_SECONDS + 3600) == (0, 0)
    assert played().headers["content-type"] == "video/mp4"


def test_a_check_through_the_client_and_the_command(client, url, filled, host, clips):
    deps, env = host.engine._deps, {"COVRAGE_SERVER": url}
    generation = host.call(deps.record_store.current, filled)
    red, blue = (host.call(deps.record_store.record, generation, video) for video in ("red", "blue"))
    host.call(deps.store.put, thumbnail_key(generation.clip_key("red", red.content, 0)), b"")
    assert client.repair(filled).problems == []
    assert [it.id for it in ended(client, client.start_job("repair", filled, check=True)).report.mended] == ["red"]
    with pytest.raises(InputError, match="only a repair"):
        client.start_job("reindex", filled, check=True)

    host.call(deps.store.put, generation.original_key(blue), b"")
    host.call(deps.store.put, nameless := generation.record_key("unknown"), b"")
    done = covrage("repair", "--check", "--gallery", filled, env=env, check=False)
    assert done.returncode == 1 and "failed: blue: stored files are missing or damaged (original)" in done.stderr
    assert f"covrage remove --gallery {filled} -- {nameless}" in done.stderr
    covrage("remove", "--gallery", filled, "--", nameless, env=env)
    assert client.add(clips["blue"], "blue", gallery=filled).outcome == "replaced"
    assert client.repair(filled, check=True).problems == []

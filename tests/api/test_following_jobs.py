"""How an operator or a script follows a job: by its log lines, and by a status request that waits."""

import logging
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from covrage.blocking import Client
from tests.support.waiting import until


@pytest.fixture
def importer(host, clips, tmp_path):
    (tmp_path / "red.mp4").write_bytes(clips["red"].read_bytes())
    (tmp_path / "bad.mp4").write_text("not a video")
    with host.serve(api={"fetch_from": [str(tmp_path)]}) as url, Client(url) as client:
        yield url, client


@pytest.mark.parametrize("route", ["/v1/imports/{id}", "/v1/galleries/{gallery}/jobs/{id}"])
def test_a_status_request_waits_for_the_end_or_for_its_time(host, importer, gallery, tmp_path, route):
    url, client = importer

    def state(prefer):
        answer = httpx.get(url + route.format(**dict(job)), headers={"Prefer": prefer}, timeout=200, trust_env=False)
        return answer.json()["state"]

    with ThreadPoolExecutor() as threads:
        with host.holding("embed_clip") as hold:
            job = client.start_import([str(tmp_path)], gallery=gallery)
            until(lambda: hold.started)
            patient = threads.submit(state, 'handling=lenient, Wait="9999"')
            assert [state(prefer) for prefer in ("wait=1", "wait=0", "wait=soon")] == ["running"] * 3
            assert not patient.done()
        assert patient.result() == "done"


def test_each_failed_file_and_each_end_is_logged_once(host, importer, gallery, tmp_path, caplog):
    _, client = importer
    caplog.set_level(logging.INFO, "cascade.jobs")
    first = client.wait_for_import(client.start_import([str(tmp_path)], gallery=gallery).id)
    with host.holding("embed_clip") as hold:
        second = client.start_job("reindex", gallery)
        until(lambda: hold.started)
        client.cancel_job(second.id, gallery=gallery)
        until(lambda: client.job(second.id, gallery=gallery).finished)

    lines = [line for line in caplog.records if getattr(line, "gallery", None) == gallery and hasattr(line, "job")]
    assert [(line.message, line.job) for line in lines] == [
        ("file failed", first.id),
        ("job ended", first.id),
        ("job ended", second.id),
    ]
    assert (lines[0].video, lines[0].error) == ("bad.mp4", first.errors[0].detail)
    assert (lines[1].state, lines[1].done, lines[1].failed, lines[2].state) == ("done", 2, 1, "cancelled")

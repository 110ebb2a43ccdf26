"""The progress of imports and re-indexings."""

import functools
import hashlib
import shutil
import threading
from contextlib import contextmanager
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import httpx
import pytest
from PIL import Image
from playwright.sync_api import expect

from tests.support.api import api_host
from tests.support.s3 import s3_server
from tests.web.faults import faults


def start_import(tab, place, gallery=None):
    tab.button("Add videos").click()
    if gallery:
        tab.page.get_by_label("To gallery").fill(gallery)
    tab.page.get_by_label("Or import").fill(str(place))
    tab.button("Import").click()


def test_an_import_shows_its_progress_and_its_outcome_stays_until_dismissed(tab, new_tab, host, url, clips):
    (folder := clips["red"].parent / "shoot").mkdir()
    shutil.copy(clips["blue"], folder)
    (folder / "a-broken.mp4").write_text("not a video")
    (folder / "photo.jpg").touch()
    page, row = tab.page, tab.page.locator(".job:visible")
    page.goto(url)
    tab.provokes(403, "ERR_INTERNET_DISCONNECTED")
    start_import(tab, folder.parents[1] / "elsewhere", "imported")
    expect(page.locator("#import-error")).to_contain_text("fetch_from")

    with host.holding("embed_clip"):
        page.get_by_label("Or import").fill(str(folder))
        tab.button("Import").click()
        expect(row).to_contain_text("Importing 1 of 2 videos, 1 failed")
        assert row.get_by_role("progressbar").evaluate("bar => bar.position") == 0.5
        other = new_tab()
        other.page.goto(page.url)
        expect(other.page.locator("#jobs")).to_contain_text("Importing")
        other.page.close()
        tab.context.set_offline(True)
        expect(row).to_contain_text("Import: no answer from the server")
        expect(row.get_by_role("progressbar")).to_have_count(0)
        tab.context.set_offline(False)
        expect(row).to_contain_text("Importing")
    expect(tab.videos.locator("h3")).to_have_text(["blue.mp4"])
    page.reload()
    expect(row).to_contain_text("Import finished 1 video imported, 1 failed")
    expect(row.get_by_role("listitem")).to_contain_text("a-broken.mp4")
    expect(row).to_contain_text("Photos left out: 1. To add them, import again with “Also take the photos in folders”")
    assert faults(tab) == []
    tab.button("Dismiss: Import").click()
    with page.expect_response("**/jobs?*"):
        page.reload()
    expect(tab.videos).to_have_count(1)

    start_import(tab, folder / "mistyped")
    expect(row).to_contain_text("Import failed Nothing was imported")
    expect(row.get_by_role("listitem")).to_contain_text("no such file or folder")
    expect(row).to_have_count(1)


@pytest.fixture
def s3(monkeypatch):
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    with s3_server() as server:
        yield server


@contextmanager
def web_site(folder):
    with ThreadingHTTPServer(("127.0.0.1", 0), functools.partial(SimpleHTTPRequestHandler, directory=folder)) as site:
        threading.Thread(target=site.serve_forever, args=[0.02], daemon=True).start()
        yield f"http://127.0.0.1:{site.server_port}"
        site.shutdown()


def test_imports_from_a_bucket_and_from_a_url(tab, clips, s3, tmp_path):
    bucket, row = s3.bucket(), tab.page.locator("#jobs .job").first
    Image.new("RGB", (128, 72), "red").save(tmp_path / "still.png")
    for file in (clips["red"], tmp_path / "still.png"):
        place = f"{bucket.replace('s3:/', s3.endpoint)}/day/{file.name}"
        httpx.put(place, content=file.read_bytes(), trust_env=False).raise_for_status()
    shutil.copy(clips["blue"], tmp_path / "red.mp4")
    with (
        web_site(tmp_path) as site,
        api_host(tmp_path / "data", api={"fetch_from": [bucket, f"{site}/"]}, store={"options": s3.options}) as host,
        host.serve() as url,
    ):
        tab.page.goto(url)
        tab.button("Add videos").click()
        tab.page.get_by_label("Also take the photos").check()
        tab.button("Hide this panel").click()
        start_import(tab, f"{bucket}/day", "fetched")
        expect(row).to_contain_text("Import finished 2 videos imported")
        expect(tab.videos.locator("h3")).to_have_text(["red.mp4", "still.png"])

        start_import(tab, f"{site}/red.mp4")
        expect(row).to_contain_text("another video has this name; to overwrite it, import with “Replace videos")
        tab.button("Add videos").click()
        tab.page.get_by_label("Replace videos of the same name").check()
        tab.button("Hide this panel").click()
        start_import(tab, f"{site}/red.mp4")
        expect(row).to_contain_text("Import finished 1 video imported")
        stored = host.call(host.engine.video, "red.mp4", gallery="fetched")
        assert stored.sha256 == hashlib.sha256(clips["blue"].read_bytes()).hexdigest()
        tab.page.close()


def test_a_gallery_of_other_models_is_reindexed_and_then_searched(tab, host, url, clips):
    # The engine asks its embedder's name only once.
    host.model.name, host.engine._deps._recipe = "older", None
    try:
        host.call(host.engine.add, clips["blue"], "blue.mp4", gallery="older")
    finally:
        host.model.name, host.engine._deps._recipe = "colours", None
    rows = tab.page.locator("#jobs .job")
    tab.provokes(409)
    tab.page.goto(url + "/?gallery=older&edit=blue")
    with host.holding("embed_clip"):
        tab.button("Re-index the gallery").click()
        expect(rows).to_contain_text("Re-indexing 0 of 1 video")
        tab.button("Cancel: Re-indexing").click()
        expect(rows).to_contain_text("Re-indexing cancelled")
    tab.button("Re-index the gallery").click()
    expect(rows.first).to_contain_text("Re-indexing finished 1 of 1 video")
    assert tab.finished() == ["blue.mp4"]


def test_a_gallery_of_another_profile_is_not_offered_a_reindexing(tab, host, url, clips):
    deps = host.engine._deps
    deps._recipe = host.call(deps.recipe).model_copy(update={"profile": "siglip", "model": {"model": "other"}})
    try:
        host.call(host.engine.add, clips["blue"], "blue.mp4", gallery="pictures")
    finally:
        deps._recipe = None
    tab.provokes(409)
    tab.page.goto(url + "/?gallery=pictures&edit=blue")
    expect(tab.page.locator(".notice.error")).to_contain_text("can start it with --profile siglip")
    expect(tab.button("Re-index the gallery")).to_have_count(0)
    host.call(host.engine.drop, "pictures")

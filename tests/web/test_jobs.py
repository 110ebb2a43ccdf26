"""The progress of imports and re-indexings."""

import shutil

from playwright.sync_api import expect

from tests.web.faults import faults


def test_an_import_shows_its_progress_and_its_failures_and_fills_the_gallery(tab, new_tab, host, url, clips):
    (folder := clips["red"].parent / "shoot").mkdir()
    shutil.copy(clips["blue"], folder)
    (folder / "a-broken.mp4").write_text("not a video")
    page, row = tab.page, tab.page.locator(".job")
    page.goto(url)
    tab.button("Add videos").click()
    page.get_by_label("To gallery").fill("imported")
    tab.provokes(403)
    page.get_by_label("Or import").fill(str(folder.parents[1] / "elsewhere"))
    tab.button("Import").click()
    expect(page.locator("#import-error")).to_contain_text("fetch_from")

    with host.holding("embed_clip"):
        page.get_by_label("Or import").fill(str(folder))
        tab.button("Import").click()
        expect(row).to_contain_text("Importing 1 of 2 videos, 1 failed")
        assert row.get_by_role("progressbar").evaluate("bar => bar.position") == 0.5
        assert faults(tab) == []
        other = new_tab()
        other.page.goto(page.url)
        expect(other.page.locator(".job")).to_contain_text("Importing")
    expect(row).to_contain_text("Import finished 2 of 2 videos, 1 failed")
    expect(tab.videos.locator("h3")).to_have_text(["blue.mp4"])
    page.get_by_text("What failed").click()
    expect(row.get_by_role("listitem")).to_contain_text("a-broken.mp4")
    tab.button("Dismiss: Import").click()
    expect(row).to_have_count(0)


def test_a_gallery_of_other_models_is_reindexed_and_then_searched(tab, host, url, clips):
    # The engine asks its embedder's name only once.
    host.model.name, host.engine._deps._recipe = "older", None
    try:
        host.call(host.engine.add, clips["blue"], "blue.mp4", gallery="older")
    finally:
        host.model.name, host.engine._deps._recipe = "colours", None
    rows = tab.page.locator(".job")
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
    expect(tab.page.locator(".notice.error")).to_contain_text("use --profile siglip")
    expect(tab.button("Re-index the gallery")).to_have_count(0)
    host.call(host.engine.drop, "pictures")

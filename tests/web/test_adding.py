"""Dropping and choosing files: which are taken, where they go, and what the page says of each."""

import shutil

import httpx
import pytest
from PIL import Image
from playwright.sync_api import expect

from cascade.errors import ModelError
from cascade.queries import Query
from tests.support.api import Hold
from tests.support.speech import talking_video
from tests.web.faults import faults

GALLERY = "dropped"
SUBTITLES = "1\n00:00:01,000 --> 00:00:02,000\nHello there\n"


@pytest.fixture
def adding(tab, host, url, clips):
    """The page with its Add panel open, on a gallery that has red.mp4."""
    host.call(host.engine.add, clips["red"], "red.mp4", gallery=GALLERY)
    tab.page.goto(f"{url}/?gallery={GALLERY}")
    tab.button("Add videos").click()
    yield tab
    # An open page could still ask for its thumbnails.
    tab.page.close()
    host.call(host.engine.drop, GALLERY)


def stored(host, gallery=GALLERY):
    return {video.id: video for video in host.call(host.engine.videos, gallery=gallery).videos}


def folder_of(root, files):
    """`files` maps paths to the file to copy there, or to a text."""
    for name, content in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_bytes(content.encode() if isinstance(content, str) else content.read_bytes())
    return root


def row(tab, name):
    return tab.page.locator("#uploads li").filter(has=tab.page.get_by_text(name, exact=True))


def tally_is(tab, words):
    expect(tab.page.locator("#upload-status")).to_have_text(words)


def test_each_file_of_a_folder_is_added_or_listed_by_the_rules_of_index(adding, host, clips, tmp_path):
    tab, blue = adding, clips["blue"]
    Image.new("RGB", (128, 72), "red").save(photo := tmp_path / "photo.png")
    videos = {"day 1/a#1?.mp4": blue, "b%41.mp4": blue}
    others = {"b%41.LRV": blue, "b%41.THM": photo, "Thumbs.db": "", "$RECYCLE.BIN/old.mp4": blue, ".hidden.mp4": blue}
    card = folder_of(tmp_path / "card", videos | others | {"photo.png": photo, "lost.srt": SUBTITLES})
    tab.page.get_by_role("textbox", name="Metadata").fill('{"serial": 12345678901234567}')
    with host.holding("embed_clip"):
        tab.drag(f"Add to {GALLERY}", card)
        expect(tab.page.get_by_label("Progress of all uploads")).to_have_attribute("max", "2")
    tally_is(tab, "2 done")
    expect(tab.videos.locator("h3")).to_have_text(["b%41.mp4", "day 1/a#1?.mp4", "red.mp4"])
    assert stored(host)["b%41.mp4"].metadata == {"serial": 12345678901234567}
    expect(tab.videos.first).to_contain_text("serial: 12345678901234567")
    left_out = tab.page.locator("#left-out details")
    expect(left_out).to_contain_text(
        ["1 photo in “card” left out", "no video, or more than one", "not named like videos", "recycle bin"]
    )
    assert sorted(left_out.locator("li").all_text_contents()) == sorted([*others, "photo.png", "lost.srt"])
    assert faults(tab) == []

    tab.button("Add the photos").click()
    tally_is(tab, "3 done")
    assert "photo.png" in stored(host)
    tab.play("day 1/a#1?.mp4")


def test_subtitles_go_with_their_video_and_other_speech_is_transcribed(adding, host, clips, tmp_path):
    tab = adding
    files = {"talk.mp4": talking_video(tmp_path / "talk.mp4"), "blue.mp4": clips["blue"], "blue.en.srt": SUBTITLES}
    tab.page.get_by_label("Transcribe speech").check()
    tab.drag(f"Add to {GALLERY}", folder_of(tmp_path / "talks", files))
    expect(row(tab, "blue.mp4").locator(".note")).to_have_text("Added; took blue.en.srt")
    expect(row(tab, "talk.mp4").locator(".note")).to_have_text("Added; transcribed")

    # Subtitles may come later than their video, and a file that is broken stops no other.
    later = folder_of(tmp_path / "later", {"red.srt": SUBTITLES, "red.fr.srt": "<html>Not found</html>"})
    tab.provokes(422)
    tab.choose("Choose files", *sorted(later.iterdir()))
    tally_is(tab, "3 done, 1 added with a problem")
    expect(tab.page.locator("#uploads .partial")).to_contain_text("red.fr.srt failed")
    found = host.call(host.engine.search, Query(said="hello there"), gallery=GALLERY)
    assert sorted(hit.video for hit in found.results) == ["blue.mp4", "red.mp4"]


def test_two_cards_keep_their_files_of_one_name(adding, host, clips, tmp_path):
    tab, name = adding, "DCIM/C0001.mp4"
    a = folder_of(tmp_path / "cardA", {name: clips["blue"]})
    b = folder_of(tmp_path / "cardB", {name: clips["green"], "DCIM/C0002.mp4": clips["green"]})
    tab.drag(f"Add to {GALLERY}", a, b)
    tally_is(tab, "3 done")
    expected = {"red.mp4", name, f"cardB/{name}", "cardB/DCIM/C0002.mp4"}
    assert stored(host).keys() == expected

    sent = len([url for url in tab.urls if "/videos/" in url])
    tab.drag(f"Add to {GALLERY}", b)
    expect(row(tab, f"cardB/{name}")).to_contain_text("Already there")
    tally_is(tab, "3 done")
    assert len([url for url in tab.urls if "/videos/" in url]) == sent

    # Only the upload can show that a file of the same name and size is another.
    c = folder_of(tmp_path / "cardC", {name: clips["blue"]})
    (c / name).write_bytes(clips["blue"].read_bytes().replace(b"Lavf", b"Lavg"))
    tab.provokes(409)
    tab.drag(f"Add to {GALLERY}", c)
    expect(row(tab, f"cardC/{name}")).to_contain_text("Added")

    # A browser tells only a folder's own name, so two of one name cannot be told apart.
    tab.drag(f"Add to {GALLERY}", folder_of(tmp_path / "other/cardA", {name: clips["white"]}))
    tab.button(f"Keep both: {name}").click()
    tally_is(tab, "5 done")
    after = stored(host)
    assert after.keys() == expected | {f"cardC/{name}", "DCIM/C0001 (2).mp4"}
    assert len({after[video].sha256 for video in after}) == 5


def test_an_upload_is_called_cancelled_only_if_it_was_not_added(adding, host, clips, monkeypatch):
    tab, store = adding, host.engine._deps.store
    with host.holding("embed_clip") as hold:
        tab.choose("Choose files", clips["green"])
        expect(row(tab, "green.mp4")).to_contain_text("Indexing")
        expect(row(tab, "green.mp4").get_by_role("progressbar")).to_be_visible()
        tab.until(lambda: hold.started)
        tab.button("Cancel: green.mp4").click()
        tab.until(lambda: hold.cancelled)
    expect(row(tab, "green.mp4")).to_contain_text("Cancelled")
    assert "green.mp4" not in stored(host)

    swap, commit = store.swap, Hold(store.swap)
    monkeypatch.setattr(store, "swap", lambda key, *rest: (commit if "/videos/" in key else swap)(key, *rest))
    tab.choose("Choose files", clips["blue"])
    tab.until(lambda: commit.started)
    tab.button("Cancel: blue.mp4").click()
    tab.page.wait_for_timeout(600)
    expect(row(tab, "blue.mp4")).to_contain_text("Cancelling")
    commit.release()
    expect(row(tab, "blue.mp4")).to_contain_text("Added before it could be cancelled")
    assert "blue.mp4" in stored(host)
    # A thumbnail that is still on its way would not be found.
    assert tab.has_pictures(tab.videos.filter(has_text="blue.mp4"))
    row(tab, "blue.mp4").get_by_role("button", name="Remove").click()
    expect(row(tab, "blue.mp4")).to_contain_text("Removed")
    assert list(stored(host)) == ["red.mp4"]


def test_failures_come_first_outlast_a_reload_and_are_retried_together(adding, host, clips, failing, tmp_path):
    tab, rows = adding, adding.page.locator("#uploads li")
    copies = {f"{number}.mp4": clips["red"] for number in range(8)}
    shoot = folder_of(tmp_path / "shoot", copies | {"y.mp4": clips["blue"], "z.mp4": clips["green"]})
    failing["embed_clip"] = ModelError("the embedder is down")
    tab.provokes(503, "ERR_INTERNET_DISCONNECTED")
    tab.drag(f"Add to {GALLERY}", shoot)
    tally_is(tab, "8 done, 2 failed")
    for first in rows.all()[:2]:
        expect(first).to_contain_text("embedder is down")
        expect(first).to_be_in_viewport(ratio=1)
    assert faults(tab) == []
    tab.page.reload()
    expect(rows).to_contain_text(["embedder is down"] * 2)

    # Each file has one row, however often it is tried.
    tab.drag(f"Add to {GALLERY}", shoot)
    tally_is(tab, "8 done, 2 failed")
    tab.context.set_offline(True)
    tab.button("Try all again").click()
    expect(rows).to_contain_text(["connection to the server failed"] * 2)
    tab.context.set_offline(False)
    failing.clear()
    tab.button("Try all again").click()
    tally_is(tab, "10 done")
    assert len(stored(host)) == 11


def test_a_file_goes_to_the_gallery_on_screen_and_waits_for_a_good_name(adding, host, url, clips, tmp_path):
    tab, field = adding, adding.page.get_by_label("To gallery")
    tab.page.goto(f"{url}/?gallery=default")
    tab.button("Add videos").click()
    tab.page.locator("#gallery").select_option(GALLERY)
    tab.choose("Choose files", shutil.copy(clips["white"], tmp_path / "red.mp4"))
    expect(row(tab, "red.mp4")).to_contain_text("Another video has this name")
    before = stored(host)["red.mp4"].sha256
    tab.button("Replace: red.mp4").click()
    expect(row(tab, "red.mp4")).to_contain_text("Replaced")
    assert stored(host)["red.mp4"].sha256 != before

    field.fill("my holiday")
    tab.drag("Add to my holiday", clips["blue"])
    expect(tab.page.locator("#add-notice")).to_contain_text("1 file waitingA gallery’s name takes letters, digits")
    assert faults(tab) == []
    field.fill(GALLERY)
    field.press("Enter")
    expect(row(tab, "blue.mp4")).to_contain_text("Added")
    assert list(stored(host)) == ["blue.mp4", "red.mp4"]


def test_a_key_for_a_gallery_that_is_not_made_yet_adds_to_that_one(tab, host, clips):
    key, reader = "a-key-that-is-only-for-acme", "a-key-that-may-only-read"
    api = {"gallery_keys": [{"key": key, "scope": "write", "galleries": ["acme"]}], "read_keys": [reader]}
    with host.serve(api=api, limits={"video_bytes": clips["red"].stat().st_size}) as url:
        tab.provokes(401)
        tab.page.goto(f"{url}/?gallery=default")
        tab.enter_key(key)
        expect(tab.page.locator("#page-notice")).to_contain_text(
            "Your key does not open “default”It is only for “acme”"
        )
        (large := clips["red"].with_name("large.bin")).write_bytes(clips["red"].read_bytes() + b"more")
        tab.drag("Add to acme", clips["red"], large)
        tally_is(tab, "1 done, 1 failed")
        expect(tab.videos.locator("h3")).to_have_text(["red.mp4"])
        assert tab.asked("gallery") == "acme"
        expect(row(tab, "large.bin")).to_contain_text("the limit is")
        assert not [url for url in tab.urls if "large.bin" in url]
        tab.page.close()

        for method, path in [("POST", "plan"), ("GET", "arrived"), ("POST", "cpu")]:
            for bearer, gallery, status in [("none", "acme", 401), (reader, "acme", 403), (key, "default", 403)]:
                headers = {"Authorization": f"Bearer {bearer}"}
                answer = httpx.request(method, f"{url}/v1/galleries/{gallery}/{path}", headers=headers, trust_env=False)
                assert answer.status_code == status, (path, bearer)
    host.call(host.engine.drop, "acme")

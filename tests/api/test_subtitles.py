"""Words come in from the files beside a video, from tracks inside it and through the API."""

import json
import os
import shutil
from contextlib import ExitStack

import pytest
from PIL import Image

import covrage
from cascade.files.discovery import survey, survey_page
from cascade.settings import Settings
from cascade.storage.bucket import BucketStore
from cascade.sync.watching import FolderWatch
from covrage.background import Background
from serve.fetching.fetcher import Fetcher
from serve.owner import OwnerClient
from serve.server_file import ServerRecord
from tests.support.cli import covrage as command
from tests.support.components import ROOT, outside_data
from tests.support.s3 import s3_server
from tests.support.speech import talking_video

CONFORMANCE = ROOT / "tests/conformance"
OWNER_KEY = "the-key-of-the-user-who-runs-the-server"


def subrip(text, start="00:00:00,100", end="00:00:00,300"):
    return f"1\n{start} --> {end}\n{text}\n\n"


def words_of(client, video, gallery):
    return {it.name: [cue.text for cue in it.cues] for it in client.transcripts(video, gallery=gallery)}


@pytest.fixture
def folder(tmp_path, clips):
    (tmp_path / "card").mkdir()
    shutil.copy(clips["red"], tmp_path / "card/talk.mp4")
    return tmp_path / "card"


@pytest.fixture(params=["upload", "owner", "import"])
def sync(request, host, client, gallery, folder):
    """Syncs the folder in one of the ways, and returns the notes."""
    with ExitStack() as stack:
        url = stack.enter_context(host.serve(owner_key=OWNER_KEY, api={"fetch_from": [str(folder)]}))
        backend = stack.enter_context(covrage.Client(url))
        if request.param == "owner":
            backend.close()
            backend._background = Background(OwnerClient(ServerRecord(url=url, key=OWNER_KEY), host.settings()))

        def sync(**options):
            if request.param == "import":
                report = backend.wait_for_import(backend.start_import([str(folder)], gallery=gallery, **options).id)
            else:
                report = backend.index(folder, gallery=gallery, **options)
            assert not report.failed
            return report.notes

        yield sync


def test_a_sync_follows_subtitle_files_and_embeds_nothing_again(sync, client, model, gallery, folder):
    (folder / "talk.srt").write_text(subrip("Hello"))
    assert sync() == [] and words_of(client, "talk.mp4", gallery) == {"talk.srt": ["Hello"]}
    model.calls.clear()

    (folder / "talk.srt").write_text(subrip("Hello again") + subrip("Lost", end="soon"))
    (folder / "TALK.fr.SRT").write_text(subrip("Ça va très bien"), "utf-16")
    (folder / "other.srt").write_text(subrip("Nobody's"))
    left_out, warning = sorted(sync(), key=lambda note: note.startswith("warning"))
    assert left_out.endswith("Subtitle files that are not named after a video beside them: 1 (other.srt)")
    assert warning.startswith("warning: talk.mp4: sidecar: talk.srt, line 6: ")
    expected = {"TALK.fr.SRT": ["Ça va très bien"], "talk.srt": ["Hello again"]}
    assert words_of(client, "talk.mp4", gallery) == expected

    # A copy has the words of its original. What was sent through the API does not go with a deleted file.
    shutil.copy(folder / "talk.mp4", folder / "copy.mp4")
    assert len(client.add_subtitles("talk.mp4", folder / "other.srt", gallery=gallery).transcripts) == 3
    (folder / "other.srt").unlink()
    sync()
    for name in expected:
        (folder / name).unlink()
    assert sync() == [] and words_of(client, "talk.mp4", gallery) == {"other.srt": ["Nobody's"]}
    assert words_of(client, "copy.mp4", gallery) == expected | {"other.srt": ["Nobody's"]}
    assert client.video("talk.mp4", gallery=gallery).warnings == [] and not model.calls


def test_words_follow_a_video_that_is_moved_without_its_subtitles(client, gallery, folder):
    (folder / "talk.srt").write_text(subrip("Hello") + subrip("Lost", end="soon"))
    client.index(folder, gallery=gallery)
    (folder / "talk.mp4").rename(folder / "moved.mp4")
    assert client.index(folder, gallery=gallery, prune=True).failed == []
    assert words_of(client, "moved.mp4", gallery) == {"talk.srt": ["Hello"]}
    assert client.video("moved.mp4", gallery=gallery).warnings == []
    assert "moved.mp4" in {hit.video for hit in client.search(said="hello", group="none", gallery=gallery).results}


def test_only_videos_without_subtitles_are_transcribed_and_only_once(sync, client, model, gallery, folder):
    talking_video(folder / "old.mp4", seconds=4)
    sync()
    talking_video(folder / "new.mp4", at=(0.5,), seconds=4)
    talking_video(folder / "subtitled.mp4", at=(1.5,), seconds=4)
    (folder / "subtitled.srt").write_text(subrip("Hello"))
    model.ear.sounds.clear()
    for _ in range(2):
        sync(transcribe=True)
        assert len(model.ear.sounds) == 2
    (folder / "old.srt").write_text(subrip("Corrected"))
    (folder / "subtitled.srt").unlink()
    sync(transcribe=True)
    origins = {video.id: [it.origin for it in video.transcripts] for video in client.videos(gallery=gallery).videos}
    assert origins == {
        "new.mp4": ["speech"],
        "old.mp4": ["sidecar"],
        "subtitled.mp4": ["speech"],
        "talk.mp4": ["speech"],
    }


def test_add_takes_the_subtitles_beside_its_file(client, gallery, folder):
    (folder / "talk.en.vtt").write_text("WEBVTT\n\n00:00.100 --> 00:00.300\nHello")
    added = client.add(folder / "talk.mp4", "talk", gallery=gallery)
    assert (added.outcome, [it.name for it in added.video.transcripts]) == ("added", ["talk.en.vtt"])
    assert client.add(folder / "talk.mp4", "talk", gallery=gallery).outcome == "unchanged"


def test_index_reports_new_words_as_an_update_and_reads_nothing_that_is_unchanged(client, gallery, folder):
    client.index(folder, gallery=gallery)
    (file := folder / "talk.srt").write_text(subrip("Hello"))
    assert client.index(sorted(folder.iterdir()), gallery=gallery).updated == 1
    with file.open("r+") as stream:
        before = file.stat()
        stream.write(subrip("Howdy"))
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert client.index(folder, gallery=gallery).unchanged == 1
    assert client.index(folder, gallery=gallery, rehash=True).updated == 1
    assert "this is a subtitle file" in client.index(file, gallery=gallery).failed[0].error

    # A file that is out of reach is not taken for a deleted one.
    file.unlink()
    file.symlink_to("nowhere")
    for _ in range(2):
        assert "talk.srt: it cannot be read: there is no such file" in client.index(folder, gallery=gallery).notes[0]
    assert words_of(client, "talk.mp4", gallery) == {"talk.srt": ["Howdy"]}


async def test_a_watcher_notices_a_subtitle_file(folder):
    async with FolderWatch([str(folder)], Settings(), print, settle_seconds=0.05, poll_seconds=0.05).running() as watch:
        assert await watch.changed(within=60)
        (folder / "talk.vtt").write_text("WEBVTT")
        assert not watch.is_ready((await survey(folder, watch.settings)).videos[0])
        assert await watch.changed(within=60) and watch.is_ready((await survey(folder, watch.settings)).videos[0])


async def test_sidecars_in_a_bucket_are_found_across_pages_and_within_the_allow_list(host, clips, gallery):
    with s3_server() as s3:
        settings, footage = host.settings(store={"options": s3.options}), s3.bucket()
        files = {"a.de.srt": "Eins", "a.en.srt": "One", "a.mp4": None, "a.srt": "1", "b.mp4": None, "b.vtt": "Two"}
        for name, text in files.items():
            await BucketStore(footage, settings.store).put(f"x/{name}", subrip(text).encode() if text else clips["red"])
        pages = [await survey_page(f"{footage}/x", settings, "", limit=2)]
        while pages[-1].next:
            pages.append(await survey_page(f"{footage}/x", settings, pages[-1].next, limit=2))
        found = {video.id: [it.id for it in video.sidecars] for page in pages for video in page.videos}
        assert found == {"a.mp4": ["a.de.srt", "a.en.srt", "a.srt"], "b.mp4": ["b.vtt"]} and len(pages) > 1
        alone = Fetcher(host.settings(store={"options": s3.options}, api={"fetch_from": [f"{footage}/x/b.mp4"]}))
        assert (await alone.find(f"{footage}/x/b.mp4", "")).videos[0].sidecars is None
        with (
            host.serve(store={"options": s3.options}, api={"fetch_from": [footage]}) as url,
            covrage.Client(url) as client,
        ):
            assert client.wait_for_import(client.start_import([f"{footage}/x/b.mp4"], gallery=gallery).id).succeeded
            assert words_of(client, "b.mp4", gallery) == {"b.vtt": ["Two"]}


async def test_a_sidecar_that_links_outside_the_allow_list_is_not_read(host, folder, tmp_path):
    (tmp_path / "private.srt").write_text(subrip("Private"))
    (folder / "talk.srt").symlink_to(tmp_path / "private.srt")
    listing = await Fetcher(host.settings(api={"fetch_from": [str(folder)]})).find(str(folder), "")
    assert [video.sidecars for video in listing.videos] == [None]


def test_text_tracks_are_read_and_rehash_reads_those_that_a_gallery_lacks(client, gallery):
    report = client.index(CONFORMANCE / "subtitles", gallery=gallery)
    assert report.notes == ["warning: four-tracks.mkv: subtitles: track 4 is made of pictures, and is left out"]
    english = ["Good evening, and welcome.", "Le café, c'est ici."]
    expected = {
        "mov-text.mp4": {"track 1": english},
        "four-tracks.mkv": {"track 1": english, "track 2": ["Guten Abend"], "track 3": ["Tom & Jerry"]},
        "roll-up.mov": {"track 1": ["GOOD EVENING", "AND WELCOME", "TO THE NEWS"]},
    }
    assert {video: words_of(client, video, gallery) for video in expected} == expected
    # This file's clock starts at 10 s.
    german = client.transcripts("four-tracks.mkv", gallery=gallery)[1]
    assert (german.origin, german.language, german.cues[0].start, german.cues[0].end) == ("embedded", "ger", 1, 2)
    client.remove_transcripts("mov-text.mp4", gallery=gallery)
    assert client.transcribe(gallery, video_id="mov-text.mp4").transcribed == 1
    assert words_of(client, "mov-text.mp4", gallery) == expected["mov-text.mp4"]
    client.remove_transcripts("four-tracks.mkv", gallery=gallery)
    assert client.index(CONFORMANCE / "subtitles", gallery=gallery, rehash=True).updated == 1
    assert words_of(client, "four-tracks.mkv", gallery) == expected["four-tracks.mkv"]


def test_a_subtitle_file_is_sent_for_a_video_that_is_there(http, url, client, gallery, folder, tmp_path):
    client.add(folder / "talk.mp4", "a/talk", gallery=gallery)

    def put(text, video="a/talk"):
        return http.put(f"/v1/galleries/{gallery}/subtitles/{video}", params={"name": "t.en.srt"}, content=text)

    assert put(subrip("Hello")).json()["transcripts"] == [
        {"name": "t.en.srt", "origin": "upload", "language": "en", "cues": 1}
    ]
    assert put(subrip("Hello"), "absent").status_code == 404
    for text, cause in [
        ("<html>", "t.en.srt, line 1: "),
        (subrip("Late", "00:10:00,0", "00:10:01,0"), "begins at 600 s"),
    ]:
        assert (refusal := put(text)).status_code == 422 and cause in refusal.json()["detail"]
    assert words_of(client, "a/talk", gallery) == {"t.en.srt": ["Hello"]}
    assert "counted from 01:00:00" in put(subrip("Timecode", "01:00:00,1", "01:00:00,3")).json()["warnings"][0]
    assert client.transcripts("a/talk", gallery=gallery)[0].cues[0].start == 0.1
    (tmp_path / "t.en.srt").write_text(subrip("Mended"))
    done = command("subtitles", "a/talk", tmp_path / "t.en.srt", "-g", gallery, "--json", env={"COVRAGE_SERVER": url})
    assert json.loads(done.stdout)["warnings"] == [] and words_of(client, "a/talk", gallery) == {"t.en.srt": ["Mended"]}


def test_google_takeout_dates_what_has_no_date_of_its_own(client, gallery, folder):
    cameras = CONFORMANCE / "cameras/clips"
    takeout = (cameras / "VID-0026.mp4.supplemental-metadata.json").read_text()
    for name in ("VID-0026.mp4", "dated.mp4"):
        shutil.copy(cameras / name, folder)
        (folder / f"{name}.supplemental-metadata.json").write_text(takeout)
    Image.new("RGB", (64, 64)).save(folder / "IMG(1).png")
    (folder / "IMG.png(1).json").write_text(takeout.replace("1500033600", "86400"))
    (folder / "talk.json").write_text('{"written by": "another tool"}')

    def dates():
        return {video.id: video.recorded for video in client.videos(gallery=gallery).videos}

    assert client.index(folder, gallery=gallery, photos=True).notes == []
    expected = {
        "IMG(1).png": "1970-01-02T00:00:00",
        "VID-0026.mp4": "2017-07-14T12:00:00",
        "dated.mp4": "2022-08-13T09:30:00",
        "talk.mp4": None,
    }
    assert dates() == expected
    (folder / "VID-0026.mp4.supplemental-metadata.json").write_text(takeout.replace("1500033600", "1500120000"))
    (folder / "IMG.png(1).json").unlink()
    (folder / "talk.mp4.suppl.json").write_text(takeout[:60])
    assert (
        "talk.mp4.suppl.json, line 4: this is not JSON" in client.index(folder, gallery=gallery, photos=True).notes[1]
    )
    client.reindex(gallery)
    assert dates() == expected | {"VID-0026.mp4": "2017-07-15T12:00:00"}
    day = {"$recorded": {"$gte": "2017-07-15", "$lte": "2017-07-15"}}
    assert [video.id for video in client.videos(gallery=gallery, filter=day).videos] == ["VID-0026.mp4"]


def test_a_takeout_file_is_found_beside_one_video_and_is_no_table(client, gallery):
    video = CONFORMANCE / "cameras/clips/VID-0026.mp4"
    with pytest.raises(covrage.InputError, match="is a Google Takeout file"):
        client.index(video, gallery=gallery, metadata=f"{video}.supplemental-metadata.json")
    client.index(video, gallery=gallery)
    assert client.video(video.name, gallery=gallery).recorded == "2017-07-14T12:00:00"


def test_recordings_are_found_by_the_words_of_their_subtitles(client, gallery, folder):
    shutil.copy(outside_data("speech/friday.mp4"), folder)
    shutil.copy(outside_data("speech/friday.vtt"), folder)
    shutil.copy(outside_data("speech/perspective-video.mp4"), folder)
    assert client.index(folder, gallery=gallery).notes == []
    client.add_subtitles("perspective-video.mp4", outside_data("speech/perspective-caption.vtt"), gallery=gallery)
    (jewels,) = client.search(said="Crown Jewels", gallery=gallery).results
    assert jewels.video == "friday.mp4" and jewels.said.endswith("Somebody must've stolen the crown jewels")
    assert 4.3 <= jewels.start < jewels.end <= 6
    # This phrase crosses two cues.
    (computer,) = client.search(said="use your computer", gallery=gallery).results
    assert computer.video == "perspective-video.mp4" and computer.start < 5.97 < computer.end

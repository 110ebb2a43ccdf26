"""Handing picks over: `export`, `search --save` and `--timeline`, the table, and the routes and methods behind them."""

import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction
from hashlib import sha256
from pathlib import Path
from types import SimpleNamespace

import httpx
import opentimelineio as otio
import pytest
from PIL import Image
from typer.testing import CliRunner

from cascade.errors import InputError, LimitError, NotFoundError
from cascade.files.discovery import SourceFile
from cascade.files.video_file import VideoFile
from cascade.queries import Query
from cascade.storage.bucket import BucketStore, open_object
from cascade.sync.destination import FileToAdd
from cascade.sync.local import LocalDestination
from cascade.transcripts import Cue, Transcript
from covrage import Pick
from covrage.blocking import Client
from covrage.export.names import place, stem_of
from covrage.export.times import clock, read_time
from covrage.local import Local
from serve.cli import backend, commands
from tests.api.sites import problem, raw_request
from tests.support.api import Hold, api_host
from tests.support.s3 import s3_server
from tests.support.videos import CONFORMANCE, beep, beeps_in, frames_in, repeat_video, write_video, write_vr180
from tests.support.waiting import until

NTSC = Fraction(30000, 1001)
CAMERA, SHORT = "day one/A001.mov", "../../$(up).mp4"
CLIP = "/v1/galleries/default/clip"
VIEWS = {stage: {"selection": "even", "size": 64, "budget": 3} for stage in ("embed", "rerank", "describe", "verify")}


@pytest.fixture(scope="module")
def s3():
    with s3_server() as server:
        yield server


@pytest.fixture(scope="module")
def shelf(tmp_path_factory, s3):
    """Three clips of 4 s in a camera's file, a short video with an awkward id, and one that was deleted."""
    folder = tmp_path_factory.mktemp("footage")
    stamped = {"rate": NTSC, "configure": lambda stream: stream.metadata.update(timecode="01:09:58;00")}
    files = {
        "day one/A001.mov": write_video(folder / "A 001.mov", 360, sound=("aac", beep(5, 12)), **stamped),
        "../../$(up).mp4": write_video(folder / "short.mp4", 10),
        "gone.mp4": write_video(folder / "gone.mp4", 12),
    }
    splitting = {"above_seconds": 6, "clip_seconds": 4, "overlap_seconds": 0}
    values = {"frames": VIEWS, "splitting": splitting, "policy": "fast", "store": {"options": s3.options}}
    values["limits"] = {"query_seconds": 10}
    with api_host(tmp_path_factory.mktemp("data"), **values) as host, host.serve() as url, Client(url) as client:
        for name, file in files.items():
            host.call(host.engine.add, file, name)
        files["gone.mp4"].unlink()
        clips = client.video("day one/A001.mov").clips
        yield SimpleNamespace(host=host, url=url, client=client, folder=folder, clips=clips)


class OnItsLoop:
    """The shelf's library, for a command that runs a loop of its own."""

    def __init__(self, host):
        self._host, self._library = host, Local(host.engine, host.settings())

    async def __aenter__(self):
        return self

    async def __aexit__(self, *_):
        pass

    def __getattr__(self, method):
        async def call(*arguments, **options):
            return self._host.call(getattr(self._library, method), *arguments, **options)

        return call


def invoke(*arguments):
    return CliRunner().invoke(commands.app, [*map(str, arguments)], catch_exceptions=False)


@pytest.fixture(params=["local", "server"])
def run(request, shelf, monkeypatch):
    if request.param == "local":
        monkeypatch.setattr(backend, "open_backend", lambda settings: OnItsLoop(shelf.host))
        monkeypatch.setenv("COVRAGE_DATA_DIR", str(shelf.host.settings().data_dir))
    else:
        monkeypatch.setenv("COVRAGE_SERVER", shelf.url)

    def run(*arguments):
        return invoke("search", *arguments, "--policy", "fast")

    run.local = request.param == "local"
    return run


def frames_of_clip(clip):
    return [number for number in range(360) if clip.start <= number / NTSC < clip.end]


def test_hits_are_saved_beside_what_is_there_and_a_missing_original_is_named(run, shelf, tmp_path):
    done = run("red", "--save", tmp_path / "out", "--json")
    saved = json.loads(done.stdout)["saved"]
    assert (done.exit_code, [it["id"] for it in saved["failed"]]) == (1, ["gone.mp4"])
    assert "'gone.mp4' was moved, changed or deleted" in done.stderr
    assert (str(shelf.folder) in done.stdout + done.stderr) == run.local
    assert len(shelf.clips) == 3
    for clip in shelf.clips:
        assert frames_in(saved["clips"][clip.id]).numbers == [number % 256 for number in frames_of_clip(clip)]
    begins = frames_of_clip(shelf.clips[1])[0] / NTSC
    assert beeps_in(saved["clips"][shelf.clips[1].id]) == pytest.approx([5 - begins], abs=0.003)
    assert Image.open(saved["picture"]).width > 1000

    before = sorted((tmp_path / "out").iterdir())
    assert sorted(map(str, before)) == sorted([*saved["clips"].values(), saved["picture"]])
    for file in before:
        file.write_text("mine")
    again = run("red", "--save", tmp_path / "out", "--top", 2)
    assert [file.read_text() for file in before] == ["mine"] * 5
    assert f"{tmp_path}/out/results_2.jpg" in again.stdout
    assert [file.name for file in tmp_path.iterdir()] == ["out"]


def test_a_timeline_has_the_originals_rates_and_timecodes(run, shelf, tmp_path):
    hits = json.loads(run("red", "--timeline", tmp_path / "hits.otio", "--json").stdout)["results"]
    timeline = otio.adapters.read_from_file(str(tmp_path / "hits.otio"))
    (picture,), (sound,) = timeline.video_tracks(), timeline.audio_tracks()
    clips = {clip.metadata["covrage"]["id"]: clip for clip in picture}
    assert list(clips) == [hit["id"] for hit in hits if hit["id"] != "gone.mp4"]
    assert [it.duration() for it in sound] == [it.duration() for it in picture]
    assert len(sound.find_clips()) == 3

    clip, frames = clips[shelf.clips[1].id], frames_of_clip(shelf.clips[1])
    whole, used = clip.media_reference.available_range, clip.source_range
    assert (whole.start_time.to_timecode(float(NTSC), True), whole.duration.value) == ("01:09:58;00", 360)
    assert (used.start_time.value - whole.start_time.value, used.duration.value) == (frames[0], len(frames))
    assert (used.duration.rate, clips["../../$(up).mp4"].source_range.duration.rate) == (float(NTSC), 25)
    url = clip.media_reference.target_url
    if run.local:
        assert url == str(shelf.folder / "A 001.mov")
    else:
        assert httpx.get(url, trust_env=False).content == (shelf.folder / "A 001.mov").read_bytes()
        assert shelf.folder.name not in (tmp_path / "hits.otio").read_text()


@pytest.mark.parametrize("run", ["server"], indirect=True)
def test_a_timeline_uses_saved_clips_where_the_originals_are_not_files(run, tmp_path):
    run("red", "--save", tmp_path, "--timeline", tmp_path / "hits.otio")
    (picture,) = otio.adapters.read_from_file(str(tmp_path / "hits.otio")).video_tracks()
    assert len(picture) == 4
    for clip in picture:
        file = clip.media_reference.target_url
        assert (clip.source_range.start_time.value, clip.duration().value) == (0, len(frames_in(file).numbers))


@pytest.mark.parametrize("run", ["local"], indirect=True)
def test_a_timeline_keeps_an_earlier_one_and_names_the_stores_copies(run, shelf, tmp_path):
    sources = {"a/dog.mp4": shelf.folder / "short.mp4", "b/dog.mp4": write_video(tmp_path / "b.mp4", 11)}
    sources["take 1.10"] = write_video(tmp_path / "c.mkv", 12)
    for name, file in sources.items():
        shelf.host.call(shelf.host.engine.add, file, name, gallery="copied", copy=True)
    (out := tmp_path / "out").mkdir()
    (out / "hits.otio").write_text("mine")

    for name in ("hits_2.otio", "hits_3.otio"):
        done = run("red", "-g", "copied", "--timeline", out / "hits.otio")
        assert f"was kept; the new timeline is {out / name}" in done.stderr
        clips = otio.adapters.read_from_file(str(out / name)).find_clips()
        used = {clip.metadata["covrage"]["id"]: Path(clip.media_reference.target_url).read_bytes() for clip in clips}
        assert used == {name: file.read_bytes() for name, file in sources.items()}
    assert (out / "hits.otio").read_text() == "mine"
    assert sorted(file.name for file in (out / "originals").iterdir()) == ["dog.mp4", "dog_2.mp4", "take_1.mkv"]


def test_picks_are_saved_in_order_and_appended_and_a_bad_one_fails_alone(run, shelf, tmp_path):
    clip, timeline = shelf.clips[2], tmp_path / "cut.otio"
    bad = ["absent.mp4", f"{CAMERA}#t=30,31", f"{CAMERA}#t=3,2", f"{CAMERA}#t=1.2.3,4"]
    picks = [clip.id, f"{CAMERA}#t=0:02.002,0:02.2", SHORT, SHORT, *bad]
    done = invoke("export", *picks, "--save", tmp_path / "out", "--timeline", timeline, "--json")
    saved = json.loads(done.stdout)
    assert (done.exit_code, [it["id"] for it in saved["failed"]], done.stderr.count("Not saved")) == (1, bad, 4)
    assert [str(file) for file in sorted((tmp_path / "out").iterdir())] == list(saved["clips"].values())
    trimmed = saved["clips"][f"{CAMERA}#t=2.002,2.2"]
    assert (Path(trimmed).name, frames_in(trimmed).numbers) == ("02_A001_2.002-2.2s.mp4", list(range(60, 66)))

    assert invoke("export", CAMERA, "--timeline", timeline, "--append").stdout == f"Saved:\n  {timeline}\n"
    run("red", "--filter", '{"$duration": 0.4}', "--timeline", timeline, "--append")
    (picture,) = otio.adapters.read_from_file(str(timeline)).video_tracks()
    assert [it.duration().value for it in picture] == [len(frames_of_clip(clip)), 6, 10, 10, 360, 10]

    timeline.write_text("{ not a timeline")
    with pytest.raises(InputError, match="left as it was"):
        invoke("export", SHORT, "--save", tmp_path / "more", "--timeline", timeline, "--append")
    assert (timeline.read_text(), (tmp_path / "more").exists()) == ("{ not a timeline", False)


def test_spoken_words_are_saved_as_their_whole_sentences(run, shelf, tmp_path):
    # The first sentence runs from one clip into the next, and both matches are in the first clip.
    lines = (1.001, 1.101, "A heron lands."), (3.804, 3.95, "The heron"), (3.95, 4.204, "flies away.")
    cues = [Cue(start=start, end=end, text=text) for start, end, text in lines]
    shelf.client.set_transcript(CAMERA, Transcript(cues=cues))
    saved = json.loads(run("--said", "heron", "--save", tmp_path, "--json").stdout)["saved"]["clips"]
    assert sorted(frames_in(file).numbers for file in saved.values()) == [[30, 31, 32], list(range(114, 126))]


def test_what_a_clip_lacks_is_said_with_its_name(run, shelf, tmp_path):
    shelf.host.call(shelf.host.engine.add, write_vr180(tmp_path / "a.mp4"), "東.mp4", gallery="round", replace=True)
    for done in (
        run("red", "-g", "round", "--save", tmp_path),
        invoke("export", "東.mp4", "-g", "round", "--save", tmp_path),
    ):
        assert (done.exit_code, "warning: 東.mp4: the 360° projection is lost" in done.stderr) == (0, True)


def test_phones_timecodes_and_photos_from_another_gallery_are_right_in_each_format(shelf, tmp_path):
    Image.new("RGB", (64, 48), "red").save(photo := tmp_path / "photo.jpg")
    cameras = CONFORMANCE.with_name("cameras") / "clips"
    files = [cameras / "timecode-30-on-60p.mov", cameras / "phone-30fps.mov", photo]
    for file in files:
        shelf.host.call(shelf.host.engine.add, file, file.name, gallery="cameras")
    picks = [SHORT, *(Pick(id=file.name, gallery="cameras") for file in files)]

    def read_back(name, picks, **options):
        exported = shelf.client.export(picks, timeline=tmp_path / name, media_folder="/footage")
        assert exported.failed == []
        return otio.adapters.read_from_file(str(exported.timeline), **options).video_tracks()[0]

    short, stamped, phone, still = read_back("a.otio", picks)
    assert short.media_reference.target_url == "/footage/$(up).mp4"
    assert phone.duration().rate == pytest.approx(29.39, rel=0.06)
    assert stamped.source_range.start_time.rate == float(2 * NTSC)
    for stamped, phone, still in (
        read_back("a.otio", picks[1:]),
        read_back("a.xml", picks[1:]),
        read_back("a.edl", picks[1:], rate=float(2 * NTSC)),
    ):
        assert stamped.source_range.start_time.value_rescaled_to(float(2 * NTSC)) == pytest.approx(252_998, abs=0.01)
        assert [it.duration().to_seconds() for it in (phone, still)] == pytest.approx([4.08, 5], abs=0.1)


def test_a_server_makes_timelines_that_hold_none_of_its_paths(shelf):
    def ask(http, **body):
        return http.post("/v1/timelines", json={"picks": [{"id": CAMERA, "start": 2.002, "end": 3.003}], **body})

    key = "gallery-key-0123456789"
    api = {"gallery_keys": [{"key": key, "galleries": ["default"]}]}
    with shelf.host.serve(api=api) as url, httpx.Client(base_url=url, trust_env=False) as http:
        http.headers["Authorization"] = f"Bearer {key}"
        assert "only for" in problem(ask(http, picks=[{"id": SHORT}, {"id": "a", "gallery": "other"}]), 403)
        for ending, adapter, address in [
            ("otio", "otio_json", CAMERA),
            ("xml", "fcp_xml", "day%20one/A001.mov"),
            ("edl", "cmx_3600", CAMERA),
        ]:
            first = ask(http, format=ending, name="Été/../x y").json()
            picks = [{"id": "gone.mp4"}, {"id": SHORT}]
            second = ask(http, format=ending, picks=picks, append_to=first["text"], media_folder="D:\\Shoot")
            assert (first["file_name"], second.json()["failed"][0]["id"]) == (f"x_y.{ending}", "gone.mp4")
            assert shelf.folder.name not in second.text
            options = {"rate": float(NTSC)} if ending == "edl" else {}
            trim, short = otio.adapters.read_from_string(second.json()["text"], adapter, **options).video_tracks()[0]
            assert (trim.media_reference.target_url, trim.duration().value) == (address, 30)
            assert trim.source_range.start_time.to_timecode(float(NTSC), True) == "01:10:00;00"
            assert "D:/Shoot/" in short.media_reference.target_url.replace("\\", "/")
            assert "cannot append" in problem(ask(http, format=ending, append_to="<["), 422)
        assert ask(http, picks=[{"id": "absent"}]).json()["text"] is None

        original = http.head("/v1/galleries/default/media", params={"id": CAMERA, "original": True})
        trim = http.get(CLIP, params={"id": CAMERA, "start": 11.5})
        names = [answer.headers["content-disposition"].partition("''")[2] for answer in (original, trim)]
        assert names == ["A001.mov", "A001_11.5-12.012s.mp4"]


def test_the_client_alone_saves_clips_and_says_what_a_timeline_needs(shelf, tmp_path):
    script = f"""
import sys
sys.modules.update(dict.fromkeys("serve av matplotlib obstore cachetools tenacity psutil opentimelineio".split()))
import covrage
with covrage.Client({shelf.url!r}) as client:
    client.export(client.search("red", filter={{"$duration": 0.4}}), save={str(tmp_path)!r})
    client.export([], timeline={str(tmp_path / "a.otio")!r})
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "with its extra, `timelines`" in done.stderr, done.stderr
    assert sorted(file.name for file in tmp_path.iterdir()) == ["01_up.mp4", "results.jpg"]


def test_the_table_has_times_and_places_and_no_empty_column(run, shelf):
    table = run("red", "--id", "day one/A001.mov", "--start", "0:01.5", "--end", "2").stdout
    assert table.splitlines()[0].split() == ["rank", "clip", "start", "end", "similarity"] + ["original"] * run.local
    assert "0:12.01" in table
    assert "#t=0," not in table
    assert (f"{shelf.folder}/A 001.mov" in table, "gone.mp4 (missing)" in table) == (run.local, run.local)


def test_copies_are_named_or_listed(run, shelf):
    for name in ("a", "b", "c"):
        shelf.host.call(shelf.host.engine.add, shelf.folder / "short.mp4", name, gallery="thrice")
    folded, listed = (run("red", "-g", "thrice", *more).stdout for more in ([], ["--group", "none"]))
    assert ("b and 1 more" in folded, folded.count("0:00.40")) == (True, 1)
    assert ("copies" in listed, listed.count("0:00.40")) == (False, 3)


@pytest.mark.parametrize("run", ["local"], indirect=True)
@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--edit", "blue"], "twice"),
        (["--start", "1:75"], "--start takes seconds"),
        (["--timeline", "a.mp4"], "ends in .otio"),
        (["--append"], "needs a timeline"),
        (["--save", __file__], "not a folder"),
    ],
)
def test_refusals(run, arguments, cause):
    with pytest.raises(InputError, match=cause):
        run("red", *arguments)


def test_a_range_of_a_video_and_what_is_refused(shelf, tmp_path):
    file, video = tmp_path / "a.mp4", "day one/A001.mov"
    shelf.client.save_clip(video, file, start=2, end=2.2)
    assert frames_in(file).numbers == list(range(59, 66))
    for asked, error, cause in [
        ({"clip_id": "gone.mp4"}, NotFoundError, "gone.mp4"),
        ({"clip_id": video, "start": 3, "end": 2}, InputError, "start < end"),
        ({"clip_id": video}, LimitError, "query_seconds"),
        ({"clip_id": video, "start": 30}, InputError, "the video ends"),
        ({"clip_id": shelf.clips[0].id, "end": 2}, InputError, "is a clip"),
    ]:
        with pytest.raises(error, match=cause):
            shelf.client.save_clip(destination=file, **asked)
    assert list(tmp_path.iterdir()) == [file]


def test_cuts_are_bounded_and_end_with_their_caller(shelf, tmp_path):
    hold = Hold(shelf.host.engine.save_clip)
    with shelf.host.serve(SimpleNamespace(save_clip=hold), api={"max_cuts": 1}) as url, Client(url) as client:
        with ThreadPoolExecutor() as threads, raw_request(url, "GET", f"{CLIP}?id=gone.mp4", {}) as first:
            until(lambda: hold.started)
            assert "1 cuts" in problem(httpx.get(f"{url}{CLIP}?id=gone.mp4", trust_env=False), 429)
            waiting = threads.submit(client.save_clip, "../../$(up).mp4", tmp_path / "a.mp4")
            first.close()
            until(lambda: hold.cancelled)
            hold.release()
            waiting.result()
        answer = httpx.get(url + CLIP, params={"id": "../../$(up).mp4"}, trust_env=False)
    assert answer.headers["content-disposition"] == "attachment; filename*=UTF-8''up.mp4"
    assert (answer.headers["content-type"], answer.content) == ("video/mp4", (tmp_path / "a.mp4").read_bytes())


def test_a_bucket_gives_only_the_part_for_a_cut_and_for_a_search(shelf, s3, tmp_path, monkeypatch):
    second = write_video(tmp_path / "second.mov", 25, codec="rawvideo", pix_fmt="rgb24")
    path, url = repeat_video(second, tmp_path / "long.mov", 15), f"{s3.bucket()}/long.mov"
    call, engine, data = shelf.host.call, shelf.host.engine, path.read_bytes()
    bucket, key = open_object(url, engine.settings.store)
    call(bucket.put, key, data)
    etag = call(bucket.facts, key).etag
    offer = FileToAdd(
        "long", SourceFile("long", url, len(data), etag=etag), sha256(data).hexdigest(), None, False, False
    )
    call(LocalDestination.of(call(engine.dependencies, "far"), "far", copies=False).add, offer, VideoFile.at(path))
    size, read = path.stat().st_size, []
    stream, download = BucketStore.stream, BucketStore.download
    monkeypatch.setattr(BucketStore, "stream", lambda *given: read.append(given[3] - given[2]) or stream(*given))
    monkeypatch.setattr(BucketStore, "download", lambda *given: read.append(size) or download(*given))

    def cut():
        read.clear()
        shelf.client.save_clip("long", tmp_path / "cut.mp4", gallery="far", start=12.2, end=12.6)
        assert frames_in(tmp_path / "cut.mp4").numbers == list(range(5, 15))
        return sum(read)

    assert 0 < cut() < size / 8
    read.clear()
    assert call(engine.search, Query(video_id="long", start=9, end=9.4), gallery="far").results
    assert 0 < sum(read) < size / 8
    assert call(engine.original, "long", gallery="far").url == url

    # A gallery from before scans were kept reads the original whole, once.
    (kept,) = engine.settings.data_dir.glob("**/far/**/scan.json.z")
    kept.unlink()
    assert (cut(), cut() < size / 8) == (size, True)

    call(bucket.put, key, data[::-1])
    with pytest.raises(NotFoundError, match="changed"):
        cut()


@pytest.mark.parametrize(
    ("clip", "stem"),
    [
        ("trips/talk.mp4#t=15,35.5", "talk_15-35.5s"),
        ("/etc/passwd", "passwd"),
        ("..", "clip"),
        ("C:\\a\\..\\-rf *.MOV", "rf"),
        ("Ete\u0301 東京\u202e.mp4", "Eté_東京"),
        ("東" * 300, "東" * 53),
    ],
)
def test_names_from_ids(clip, stem):
    assert stem_of(clip) == stem


def test_a_name_that_is_a_link_is_not_followed(tmp_path):
    (tmp_path / "a.mp4").symlink_to(tmp_path / "elsewhere")
    (tmp_path / "new").touch()
    assert place(tmp_path / "new", tmp_path / "a.mp4").name == "a_2.mp4"
    assert not (tmp_path / "elsewhere").exists()


def test_times_as_people_type_them():
    typed = {"62.5": 62.5, "1:02.5": 62.5, "1:02,5": 62.5, "90:00": 5400, "01:00:02.25": 3602.25, "1e1": 10}
    assert {text: read_time(text, "--end") for text in typed} == typed
    assert [clock(seconds) for seconds in (0, 59.999, 3602.25)] == ["0:00.00", "1:00.00", "1:00:02.25"]

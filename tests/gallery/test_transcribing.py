"""Transcribing through the client, so that the routes, the job and the library are all crossed."""

import httpx
import numpy as np
import pytest

import covrage
from cascade.errors import ModelError, NotFoundError
from cascade.transcripts import Cue, Transcript
from tests.support.api import api_host
from tests.support.cli import covrage as command
from tests.support.speech import ScriptedTranscriber, music, spoken, talking_video, write_tracks
from tests.support.waiting import until


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    with (
        api_host(tmp_path_factory.mktemp("data"), retries={"count": 0}) as host,
        host.serve() as url,
        covrage.Client(url, retries=0) as client,
    ):
        yield host, url, client


@pytest.fixture
def client(served):
    return served[2]


@pytest.fixture
def ear(served):
    served[0].model.ear = ScriptedTranscriber()
    return served[0].model.ear


def cues(client, video, gallery):
    return [cue for transcript in client.transcripts(video, gallery=gallery) for cue in transcript.cues]


def test_an_upload_is_heard_only_if_it_asks_and_only_once(client, ear, name, tmp_path):
    video = talking_video(tmp_path / "talk.mp4", [1, 20], 24)
    assert client.add(video, "talk", gallery=name).video.transcripts == [] == ear.sounds
    ear.texts = ["Good morning, Dr. Watson. And then good night."]
    for _ in range(2):
        (info,) = client.add(video, "talk", gallery=name, transcribe=True).video.transcripts
    assert (info.origin, info.language, len(ear.sounds)) == ("speech", "en", 1)
    assert len(ear.sounds[0]) < 7 * 16_000
    heard = [(cue.text, round(cue.start), round(cue.end)) for cue in cues(client, "talk", name)]
    assert heard == [("Good morning, Dr. Watson.", 1, 4), ("And then good night.", 20, 23)]


@pytest.mark.parametrize(
    ("second", "kept"), [("The red boats leave the harbor at dawn", 1), ("Das rote Boot verlässt den Hafen.", 2)]
)
def test_what_two_microphones_heard_is_stored_once_and_a_dub_is_kept(client, ear, name, tmp_path, second, kept):
    noisy = spoken() + np.random.default_rng(0).normal(0, 0.03, len(spoken()))
    ear.texts = ["The red boat leaves the harbour at dawn.", second]
    client.add(write_tracks(tmp_path / "two.mov", [spoken(), noisy]), "two", gallery=name, transcribe=True)
    assert (len(ear.sounds), len(cues(client, "two", name))) == (2, kept)


def test_a_job_hears_the_videos_that_have_no_words(served, client, ear, name, tmp_path):
    host, url, _ = served
    for number, video in enumerate(("talk", "subtitled", "gone")):
        host.call(host.engine.add, talking_video(tmp_path / f"{video}.mp4", [number]), video, gallery=name)
    client.add(write_tracks(tmp_path / "music.mp4", [music(3)]), "music", gallery=name)
    client.set_transcript("subtitled", Transcript(cues=[Cue(start=1, end=2, text="Hello")]), gallery=name)
    (tmp_path / "gone.mp4").unlink()

    report = client.transcribe(name)
    assert (report.videos, report.transcribed, report.silent, len(ear.sounds)) == (4, 1, 1, 1)
    assert [(it.id, "moved, changed or deleted" in it.error) for it in report.problems] == [("gone", True)]
    assert [cue.text for cue in cues(client, "subtitled", name)] == ["Hello"]

    done = command("transcribe", "--gallery", name, env={"COVRAGE_SERVER": url}, check=False)
    assert (done.returncode, done.stdout) == (1, f"{name}: 4 videos; 0 transcribed, 0 without speech\n")
    assert "failed: gone: " in done.stderr

    job = client.start_job("transcribe", name)
    until(lambda: client.job(job.id, gallery=name).finished)
    job = client.job(job.id, gallery=name)
    assert (job.done, job.total, job.failed, job.report.transcribed, job.report.silent) == (4, 4, 1, 0, 0)
    # Released clients ask without a parameter, and refuse a list that has a kind which they do not know.
    assert [job.kind for job in client.jobs(name)] == ["transcribe"] * 3
    assert httpx.get(f"{url}/v1/galleries/{name}/jobs", trust_env=False).json() == {"jobs": []}


def test_a_model_that_fails_loses_no_video_and_is_asked_again(client, ear, name, tmp_path):
    ear.failure = ModelError("no weights")
    with pytest.raises(ModelError, match="is in the gallery, but was not transcribed: no weights"):
        client.add(talking_video(tmp_path / "talk.mp4"), "talk", gallery=name, transcribe=True)
    with pytest.raises(ModelError, match=r"^no weights"):
        client.transcribe(name)
    (failed,) = client.index(tmp_path / "talk.mp4", gallery=name, transcribe=True).failed
    assert failed.error == "'talk.mp4' is in the gallery, but was not transcribed: no weights"
    ear.failure = None
    assert client.transcribe(name, video_id="talk").transcribed == 1
    for missing in ({"gallery": "no-such"}, {"gallery": name, "video_id": "no-such"}):
        with pytest.raises(NotFoundError, match="no-such"):
            client.transcribe(**missing)

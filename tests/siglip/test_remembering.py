"""A gallery remembers its profile and its model."""

import json
import shutil

import pytest
from typer.testing import CliRunner

import covrage
from cascade.errors import OtherSettingsError, SettingsError, VideoError
from cascade.settings import Settings, with_values
from serve.cli.backend import remembered
from serve.cli.commands import app
from tests.service.clips import write_clip
from tests.support.roles import ColourModel


@pytest.fixture(scope="module")
def clips(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clips")
    return [write_clip(folder, colour, colour) for colour in ("red", "blue", "green")]


@pytest.fixture
def data(checkpoints, clips, tmp_path, monkeypatch):
    """A data folder whose default gallery was made with a model that a relative path names."""
    shutil.copytree(checkpoints["siglip2"], tmp_path / "model")
    with monkeypatch.context() as changed:
        changed.chdir(tmp_path)
        with covrage.open(tmp_path / "data", profile="siglip", siglip={"model": "model"}) as library:
            library.add(clips[0], "red")
            library.add(clips[1], "blue")
    return tmp_path / "data"


def test_each_gallery_answers_with_its_own_profile(data, clips):
    with covrage.open(data) as library:
        library.add(clips[2], "green")
        library.add(clips[0], "red", gallery="new")
        assert library.reindex().embedded == 3
        assert {it.name: it.profile for it in library.galleries()} == {
            "default": "siglip",
            "new": "lite",
        }
        assert library.search("red", gallery="new").trace.profile == "lite"
        result = library.search("雪の中で", video_id="red")
    assert (result.trace.profile, result.trace.left_out) == ("siglip", ["rerank", "describe", "verify"])
    assert ({hit.id for hit in result.results}, result.trace.degraded) == ({"blue", "green"}, [])

    command = ["search", "--id", "red", "--edit", "雪の中で", "--json", "--set", f"data_dir={data}"]
    answer = json.loads(CliRunner().invoke(app, command, catch_exceptions=False).stdout)
    assert [hit["similarity"] for hit in answer["results"]] == pytest.approx([hit.similarity for hit in result.results])

    # A server takes the default gallery's profile, or the one that all have.
    served = remembered(Settings(data_dir=data))
    assert (served.profile, served.siglip.model) == ("siglip", str(data.parent / "model"))
    assert remembered(Settings(data_dir=data), "new").profile == "lite"
    assert remembered(Settings(data_dir=data, profile="paper")).profile == "paper"
    (data / "store" / "galleries" / "new" / "manifest.json").unlink()
    assert remembered(Settings(data_dir=data, profile="siglip")) == served


def test_what_is_set_wins_and_nothing_stands_in_for_a_lost_model(data, checkpoints, clips):
    for settings in ({"profile": "lite"}, {"siglip": {"model": str(checkpoints["clip"])}}):
        with covrage.open(data, **settings) as library:
            with pytest.raises(OtherSettingsError, match="profile siglip") as refusal:
                library.search("red")
            assert ("reindex" in str(refusal.value)) == ("profile" not in settings)
            with pytest.raises(OtherSettingsError, match="profile siglip"):
                library.add(clips[2], "green")

    moved = (data.parent / "model").rename(data.parent / "moved")
    with covrage.open(data) as library, pytest.raises(SettingsError, match="there is no folder"):
        library.search("red")
    with covrage.open(data, siglip={"model": str(moved)}) as library:
        assert len(library.search("red").results) == 2


def test_a_remembered_profile_brings_its_own_frames_under_those_that_were_set():
    given = {"frames": {"embed": {"budget": 4}}, "policy": "fast"}
    assert with_values(Settings(**given), profile="paper") == Settings(**given, profile="paper")
    assert with_values(Settings(), profile="paper").frames == Settings(profile="paper").frames != Settings().frames


def test_a_family_answers_in_this_process_too(clips, tmp_path):
    with covrage.open(tmp_path, service={"family": "tests.support.roles"}) as library:
        for clip in clips:
            library.add(clip, clip.stem.partition("-")[0])
        result = library.search("синий, or blue")
    assert (result.results[0].id, result.warnings) == ("blue", [])
    with covrage.open(tmp_path) as library, pytest.raises(OtherSettingsError, match="the model's model"):
        library.search("blue")


@pytest.mark.parametrize("first", [{"profile": "siglip"}, {"frames": {"embed": {"budget": 2}}}], ids=str)
def test_a_bare_reindex_resumes_what_was_begun_with_other_settings(clips, tmp_path, first, caplog, monkeypatch):
    common = {"service": {"family": "tests.support.roles"}, "api": {"import_concurrency": 1}}
    embed_clip = ColourModel.embed_clip

    async def all_but_one(model, clip):
        if clip.clip == clips[0].name:
            raise VideoError("this one cannot be embedded yet")
        return await embed_clip(model, clip)

    def interrupted(**settings):
        with monkeypatch.context() as changed, covrage.open(tmp_path / "data", **common, **settings) as library:
            changed.setattr(ColourModel, "embed_clip", all_but_one)
            assert not library.reindex().finished

    with covrage.open(tmp_path / "data", **common) as library:
        library.index(clips)
    interrupted(**first)
    with covrage.open(tmp_path / "data", **common) as library:
        report = library.reindex()
        assert (report.finished, report.embedded, library.gallery().profile) == (True, 1, first.get("profile", "lite"))
    assert "discarded" not in caplog.text

    interrupted(profile="paper")
    with covrage.open(tmp_path / "data", **common, profile="lite") as library:
        assert library.reindex().embedded == 3
    assert "(profile paper) had other settings or models, so its work is discarded" in caplog.text

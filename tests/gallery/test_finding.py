"""Which files `index` takes, and which metadata it gives them."""

import os
import unicodedata

import pytest

from cascade.errors import InputError, LimitError
from cascade.gallery.bucket import open_object
from cascade.gallery.discovery import Found, fetched, find
from cascade.gallery.metadata_file import read_metadata
from cascade.settings import Settings
from cascade.settings.limits import Limits
from tests.gallery.helpers import found, read

VIDEOS = ["A.MOV", "a.mp4", "trip/day 1/東京 100% #1+?.mkv"]
OTHERS = ["a.srt", "notes", "trip/a.jpg"]
HIDDEN = ["._a.mp4", ".cache/b.mp4", "__MACOSX/a.mp4", "@eaDir/a.mp4/FILM_M.mp4"]


async def test_a_folder(tmp_path):
    for name in [*VIDEOS, *OTHERS, *HIDDEN, "data/store/galleries/g/playable.mp4"]:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    (tmp_path / "trip" / "loop").symlink_to(tmp_path)
    (tmp_path / "z.mp4").symlink_to("nowhere")
    ignored = []
    videos = await find([tmp_path, tmp_path], Settings(data_dir=tmp_path / "data"), ignored)
    assert [(video.id, bool(video.error)) for video in videos] == [*((id, False) for id in VIDEOS), ("z.mp4", True)]
    assert ignored == OTHERS


async def test_named_files_are_taken_and_clashes_reported(tmp_path):
    for name in ("one", "two"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "clip.bin").touch()
    first, second, absent = await find([tmp_path / "one/clip.bin", tmp_path / "two/clip.bin", "absent"], Settings())
    assert (first.id, first.error) == ("clip.bin", None)
    assert "would get the same id" in str(second.error) and "no such file" in str(absent.error)


async def test_a_bucket_prefix_is_indexed_in_place(s3, new_site, clips):
    url, site = s3.bucket(), await new_site(store={"options": s3.options})
    engine = site.engine()
    bucket, _ = open_object(url, engine.settings.store)
    for name in [*VIDEOS, *OTHERS, *HIDDEN]:
        await bucket.put(f"in/{name}", clips("red"))
    await bucket.put("inside.mp4", b"")
    videos = await find([f"{url}/in/"], engine.settings)
    assert [video.id for video in videos] == VIDEOS
    one, absent = await find([f"{url}/in/a.mp4", f"{url}/nothing"], engine.settings)
    assert one == videos[1] and "nothing at" in str(absent.error)

    async with fetched(videos[2], engine.settings) as path:
        await engine.add(path, "v", link=videos[2].place)
    assert not os.path.lexists(path)
    assert await read(await engine.media("v")) == clips("red").read_bytes()
    assert await found(engine, "default", video_id="v", start=0.5) == []
    with pytest.raises(LimitError):
        async with fetched(one, Settings(limits={"video_bytes": 10})):
            pass


def metadata_of(tmp_path, name, text, ids=("a.mp4", "trip/b.mp4", "x/c.mp4", "y/c.mp4")):
    (tmp_path / name).write_text(text)
    return read_metadata(tmp_path / name, [Found(id, f"/videos/{id}") for id in ids], Limits())


def test_csv_columns_get_a_type_only_if_all_cells_fit(tmp_path):
    text = 'id,year,code,good,tags\na.mp4,2020,007,TRUE,"[""x""]"\ntrip\\b.mp4,1.5,12,false,\nother.mp4,1,1,true,[]\n'
    assert metadata_of(tmp_path, "m.csv", text) == (
        {
            "a.mp4": {"year": 2020, "code": "007", "good": True, "tags": ["x"]},
            "trip/b.mp4": {"year": 1.5, "code": "12", "good": False},
        },
        [4],
    )


@pytest.mark.parametrize("gap", ["n/a", "NaN", "#DIV/0!"])
def test_a_gap_does_not_turn_numbers_into_text(tmp_path, gap):
    metadata, _ = metadata_of(tmp_path, "m.csv", f"id,n,country\na.mp4,1,DE\nb.mp4,{gap},NA\n")
    assert metadata == {"a.mp4": {"n": 1, "country": "DE"}, "trip/b.mp4": {"country": "NA"}}


@pytest.mark.parametrize("name", ["trip/b.mp4", "./trip/b.mp4", "/videos/trip/b.mp4", "trip/b", "b.mp4", "b"])
def test_ways_to_name_a_video(tmp_path, name):
    text = f'{{"id": 17, "file": "{name}", "year": "2020"}}'
    assert metadata_of(tmp_path, "m.jsonl", text)[0] == {"trip/b.mp4": {"id": 17, "year": "2020"}}


def test_a_table_finds_names_that_macos_wrote(tmp_path):
    id = unicodedata.normalize("NFD", "Été.mp4")
    assert metadata_of(tmp_path, "m.csv", "id,n\nÉté.mp4,1\n", [id])[0] == {id: {"n": 1}}
    assert metadata_of(tmp_path, "m.json", '{"Été.mp4": {"metadata": {"n": 1}}}', [id])[0] == {id: {"n": 1}}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("id,n\nc.mp4,1\n", "line 2: 'c.mp4' could be any of x/c.mp4, y/c.mp4"),
        ("id,n\na.mp4,1\na.mp4,2\n", "line 3: an earlier row"),
        ("id;n\na.mp4;2\nb.mp4;1234,5\n", "line 3: write the n '1234,5' as in 1234.5"),
        ("id;n\na.mp4;1 234.5\n", "line 2: write the n"),
        ("id,n\n,1\n", "line 2: the id is missing"),
        ("id,n\nz.mp4,1\n", "no row of .* names one of the videos"),
        (f"id,n\na.mp4,{'x' * 17_000}\n", "line 2: the metadata takes"),
    ],
    ids=["ambiguous", "twice", "decimal comma", "thousands", "no id", "no match", "too large"],
)
def test_a_bad_table_is_refused_with_its_line(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        metadata_of(tmp_path, "m.csv", text)

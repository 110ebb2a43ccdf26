"""Which metadata `index` gives each file."""

import unicodedata

import pytest

from cascade.errors import InputError
from cascade.files.discovery import Found
from cascade.files.metadata_file import read_metadata
from cascade.settings.limits import Limits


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

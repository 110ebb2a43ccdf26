"""Which metadata `index` gives each file."""

import csv
import io
import json
import unicodedata
from datetime import date, datetime, time

import pytest
from openpyxl import Workbook

from cascade.errors import InputError
from cascade.files.discovery import SourceFile
from cascade.settings.limits import Limits
from cascade.tables.metadata_file import read_metadata


def metadata_of(tmp_path, name, text, ids=("a.mp4", "trip/b.mp4", "x/c.mp4", "y/c.mp4"), locale=None):
    (tmp_path / name).write_text(text)
    return read_metadata(tmp_path / name, [SourceFile(id, f"/videos/{id}") for id in ids], Limits(), locale)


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
        ("id,n\n,1\n", "line 2: the id is missing"),
        ("id,n\nz.mp4,1\n", "no row of .* names one of the videos"),
        (f"id,n\na.mp4,{'x' * 17_000}\n", "line 2: the metadata takes"),
    ],
    ids=["ambiguous", "twice", "no id", "no match", "too large"],
)
def test_a_bad_table_is_refused_with_its_line(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        metadata_of(tmp_path, "m.csv", text)


def column(tmp_path, name, cells, separator=",", locale=None):
    text = io.StringIO()
    csv.writer(text, delimiter=separator).writerows([("id", name), *((f"v{n}", cell) for n, cell in enumerate(cells))])
    metadata, _ = metadata_of(tmp_path, "m.csv", text.getvalue(), [f"v{n}" for n in range(len(cells))], locale)
    return [values.get(name) for values in metadata.values()]


DAYS = [
    *("2024-02-13", "2/13/2024", "13/02/2024", "13.02.2024", "13. 2. 2024", "13-2-2024", "2024/2/13", "2024.02.13."),
    *(
        "2/13/24",
        "13 Feb 2024",
        "13-Feb-24",
        "13FEB2024",
        "Feb. 13, 2024",
        "Tuesday, February 13th, 2024",
        "2024-Feb-13",
    ),
    *("13. Februar 2024", "13 févr. 2024", "mar, 13 de febrero de 2024", "13 февраля 2024 г.", "13 lutego 2024"),
    *("2024年2月13日", "2024년 2월 13일", "2024. 2. 13.", "２０２４/０２/１３", "Tue 2/13/2024", "2024:02:13"),
]
TIMES = [
    *("2024-02-13 14:05:00", "2/13/2024 2:05 PM", "13/02/2024, 14:05", "13.02.2024 14.05", "2024:02:13 14:05:00"),
    *(
        "Tue Feb 13 14:05:00 2024",
        "Tue, Feb 13, 2024, 14:05",
        "February 13, 2024 at 2:05:00\u202fp.m.",
        "20240213T140500",
    ),
    *("2024/2/13 下午2:05:00", "2024. 2. 13. 오후 2:05", "13 février 2024 à 14h05", "2024年2月13日 14時05分"),
]


@pytest.mark.parametrize(
    ("cell", "iso"),
    [
        *((cell, "2024-02-13") for cell in DAYS),
        *((cell, "2024-02-13T14:05:00") for cell in TIMES),
        ("2/13/2024 12 AM", "2024-02-13T00:00:00"),
        ("2024:02:13 14:05:00.25+01:00", "2024-02-13T14:05:00.25+01:00"),
        ("Tue, 13 Feb 2024 14:05:00 -0800", "2024-02-13T14:05:00-08:00"),
        ("UTC 2024-02-13 14:05:00", "2024-02-13T14:05:00Z"),
        ("2024-02-13 14:05:00 UTC", "2024-02-13T14:05:00Z"),
        ("2024-02-13T14:05Z", "2024-02-13T14:05Z"),
    ],
)
def test_a_date_in_any_usual_spelling_becomes_iso(tmp_path, caplog, cell, iso):
    assert column(tmp_path, "when", [cell]) == [iso]
    assert not caplog.messages


@pytest.mark.parametrize(
    "cell",
    ["1.2.10", "01:02:03:04", "10:11:12", "30000/1001", "May", "Take 3 2023", "31/31/2023", "2024-02-13 party", "10²"],
)
def test_other_text_stays_as_it_is(tmp_path, cell):
    assert column(tmp_path, "note", [cell]) == [cell]


@pytest.mark.parametrize(
    ("name", "cells", "options", "expected", "notice"),
    [
        ("d", ["1/2/2024", "1/13/2024"], {}, ["2024-01-02", "2024-01-13"], None),
        ("d", ["1/2/2024", "13/1/2024"], {}, ["2024-02-01", "2024-01-13"], None),
        ("d", ["1/2/2024", "3/3/2024"], {}, None, "could be 2024-01-02 or 2024-02-01, so the column stays text"),
        ("d", ["1/2/2024"], {"locale": "en_US"}, ["2024-01-02"], None),
        ("d", ["1/2/24"], {"locale": "en-GB"}, ["2024-02-01"], None),
        ("d", ["24/02/13"], {"locale": "ja"}, ["2024-02-13"], None),
        ("d", ["01.02.2024"], {}, ["2024-02-01"], "is read day first"),
        (
            "d",
            ["13/1/2024", "1/13/2024"],
            {},
            None,
            "line 3: '1/13/2024' in the column 'd' has day and month in another",
        ),
        ("d", ["1/13/2024", "soon", "0000:00:00 00:00:00"], {}, ["2024-01-13", None, None], "kept under 'd_text'"),
        ("date", ["45335", "45335.5"], {}, ["2024-02-13", "2024-02-13T12:00:00"], "count of days"),
        ("date", ["20240213"], {}, [20240213], None),
        ("n", ["1,234,567", "1,200", "87.5"], {}, [1234567, 1200, 87.5], None),
        ("n", ["1.234,5", "1.200", "-0,25"], {"separator": ";"}, [1234.5, 1200, -0.25], None),
        ("n", ["1\u202f234,5", "1 200"], {}, [1234.5, 1200], None),
        ("n", ["1'234.5", "−3", "(4)", ".5", "１２", "12,34,567"], {}, [1234.5, -3, -4, 0.5, 12, 1234567], None),
        ("n", ["+5", "+5", "tbd", "?"], {}, [5, 5, "tbd", "?"], "line 4: 'tbd' in the column 'n' is not a number"),
        ("good", ["TRUE", "maybe", "false"], {}, [True, "maybe", False], "is neither true nor false"),
        ("phone", ["+4712345678"], {}, None, None),
        ("n", ["1.200", "87"], {}, [1.2, 87], None),
        ("n", ["1,200", "87"], {}, [1200, 87], "is read as 1200; if not, name the table's locale"),
        ("n", ["23,976"], {"separator": ";"}, [23.976], "is read as 23.976"),
        ("n", ["1.200"], {"locale": "de_DE"}, [1200], None),
        ("n", ["1,5", "2"], {}, None, "could be a list"),
        ("n", ["1,5", "2"], {"locale": "de_DE"}, [1.5, 2], None),
        ("n", ["1,5", "2.5"], {"separator": ";"}, None, "has another decimal mark"),
        ("n", ["1.1", "1.10"], {}, None, "would be one number"),
        ("fps", ["29,97", "25"], {}, [29.97, 25], None),
        ("price", ["1.5", "1.50"], {}, [1.5, 1.5], None),
        ("scene", ["1.9", "1.10"], {}, None, None),
        ("scene", ["12", "12A", "14"], {}, None, None),
        ("takes", ["101,102", "3"], {}, None, None),
    ],
)
def test_the_whole_column_settles_its_cells(tmp_path, caplog, name, cells, options, expected, notice):
    assert column(tmp_path, name, cells, **options) == (expected or cells)
    assert notice in caplog.text if notice else not caplog.messages


def test_another_column_settles_what_one_leaves_open(tmp_path):
    metadata, _ = metadata_of(tmp_path, "m.csv", "id;shot;cut;fps;views\na.mp4;1/2/2024;13/2/2024;29,97;1.200\n")
    assert metadata == {"a.mp4": {"shot": "2024-02-01", "cut": "2024-02-13", "fps": 29.97, "views": 1200}}


def test_an_unknown_locale_is_refused(tmp_path):
    with pytest.raises(InputError, match="the locale 'american' is unknown"):
        column(tmp_path, "n", ["1"], locale="american")


def test_json_keeps_its_types_and_gets_iso_dates(tmp_path, caplog):
    rows = {"a.mp4": {"N": 1, "shot": {"on": "1/13/2024"}}, "b.mp4": {"N": "2", "shot": {"on": "1/2/2024"}}}
    assert metadata_of(tmp_path, "m.json", json.dumps(rows))[0] == {
        "a.mp4": {"N": 1, "shot": {"on": "2024-01-13"}},
        "trip/b.mp4": {"N": "2", "shot": {"on": "2024-01-02"}},
    }
    assert "'2' in the column 'N' is text among numbers" in caplog.text


def test_a_workbook_keeps_its_types(tmp_path):
    book = Workbook()
    book.active.append(["File", "Day", "At", "In", "FPS", "Good", "Code", "Gap"])
    book.active.append(["a.mp4", date(2024, 1, 2), datetime(2024, 1, 2, 3, 4), time(0, 5), 23.976, True, "007", "#N/A"])
    book.save(tmp_path / "m.xlsx")
    values = {"day": "2024-01-02", "at": "2024-01-02T03:04:00", "in": "00:05:00", "fps": 23.976, "good": True}
    metadata, _ = read_metadata(tmp_path / "m.xlsx", [SourceFile("a.mp4", "/a.mp4")], Limits())
    assert metadata == {"a.mp4": values | {"code": "007"}}


@pytest.mark.parametrize(
    "text",
    [
        "File Name,Clip Directory,Scene\nBin,,\nc.mp4,/Volumes/A/x,1\nc.mp4,/Volumes/A/y,2\n",
        "Name\tMedia File Path\tScene\nOne\tD:\\shoot\\x\\C.MP4\t1\nTwo\tD:\\shoot\\y\\C.MP4\t2\n",
        "Heading\nFIELD_DELIM\tTABS\nFPS\t25\n\nColumn\nName\tSource File\tSource Path\tScene\t\n\nData\n"
        '"A" cam\tc.mp4\t/m/x\t1\t\nB\tc.mp4\t/m/y\t2\t\n',
        "Name,Scene\nx/c,1\ny/c,2\n",
        "Clip Name,File Path,Scene\nc,file:///my%20disk/x/c.mp4,1\nc,file:///my%20disk/y/c.mp4,2\n",
        "SourceFile,FileName,Scene\n./x/c.mp4,c.mp4,1\n./y/c.mp4,c.mp4,2\n",
        '[{"SourceFile": "shoot/x/c.mp4", "scene": 1}, {"SourceFile": "shoot/y/c.mp4", "scene": 2}]',
        "id,name,scene\n,(text),(number)\nx/c.mp4,a,1\ny/c.mp4,b,2\nother.mp4,a,3\n",
    ],
    ids=["Resolve", "Premiere", "Avid", "Final Cut", "URLs", "exiftool", "exiftool JSON", "an id comes first"],
)
def test_what_editors_export_names_its_videos(tmp_path, text):
    metadata, _ = metadata_of(tmp_path, "m.txt", text)
    assert {video: values["scene"] for video, values in metadata.items()} == {"x/c.mp4": 1, "y/c.mp4": 2}


def test_a_row_about_another_card_is_left_out(tmp_path):
    text = "File Name,Clip Directory,n\nb.mp4,/m/other,1\nb.mp4,/m/trip,2\n"
    assert metadata_of(tmp_path, "m.csv", text) == ({"trip/b.mp4": {"clip directory": "/m/trip", "n": 2}}, [2])

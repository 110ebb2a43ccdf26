import csv
import json

import pytest

from cascade.errors import InputError, SettingsError
from cascade.files.tables import read_table, write_table
from cascade.settings import Settings

CLEAN = 'id,edit\n7,"noir, café"\nb.mp4,add a dog\n'
ROWS = [{"id": "7", "edit": "noir, café"}, {"id": "b.mp4", "edit": "add a dog"}]


def read(tmp_path, content, name="table.csv"):
    file = tmp_path / name
    file.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(file, ("id", "video"), ("edit",))


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("é", "e\u0301").replace("a dog", "a\xa0dog"),
        CLEAN + CLEAN[:8],
        f"```csv\n{CLEAN}```\n",
        "ID ;Edit\n7;noir, café\n;\n  \nb.mp4; add a dog ;\n",
        "sep=;\nid;edit\n7;noir, café\nb.mp4;add a dog",
        "edit\tid\nnoir, café\t7\nadd a dog\tb.mp4\n",
        f"Edits, as of May; by id, in order\nid,42\n\n{CLEAN}",
        ',id,edit\n0,7,"noir, café"\n1,b.mp4,add a dog\n',
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, content):
    assert [row.values for row in read(tmp_path, content)] == ROWS


@pytest.mark.parametrize(
    "text",
    [
        json.dumps(ROWS, indent=2),
        "\n\n".join(map(json.dumps, ROWS)),
        json.dumps({"rows": ROWS}),
        json.dumps([{"a": ROWS[:1]}, {"b": ROWS[1:]}]),
        json.dumps({row["id"]: {"edit": row["edit"]} for row in ROWS}),
        json.dumps(ROWS).replace('"7"', "7.0").replace('"edit"', '"Edit"'),
    ],
)
def test_json_rows_come_in_several_shapes(tmp_path, text):
    rows = read(tmp_path, text, "table.txt")
    assert [{"id": row.text("id"), "edit": row.text("edit")} for row in rows] == ROWS


def test_rows_know_their_lines(tmp_path):
    assert [row.line for row in read(tmp_path, 'Title\n\nid,edit\n1,"two\nlines"\n\n2,x\n')] == [4, 7]
    assert [row.line for row in read(tmp_path, '[\n{"id": "}{", "m": {\n}},\n\n{"id": 2}]')] == [2, 5]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CLEAN.encode("cp1252"), "line 2: the byte 0xE9 after .*caf.* legacy code page"),
        ("id,edit\n1,x\n2,собака\n".encode("cp1251"), "line 3: .* legacy code page"),
        ("id,edit\n1,x\0\n", "line 2: .*NUL"),
        ("id,edit\n1,x\n2,red, not blue\n", "line 3: 'not blue' is in a column with no name"),
        ('id,edit\n1,"open\n2,x\n', "line 2: a double quote is not closed"),
        ("id,edit,EDIT\n1,a,b\n", "line 1: two columns are named 'edit'"),
        ("title\nid,text\n1,a\n", "line 2: there is no edit column"),
        ("1,a\n2,b\n", "has no header"),
        ("id,edit\n", "has no rows"),
        ("", "is empty"),
        (b"PK\x03\x04...", "save it as CSV"),
        ('{"id": 1}\n{"id": 2,}\n', "line 2: this is not JSON"),
        ('{"id": 1}\n[3]', "line 2: a row must be a JSON object"),
        ("[" * 100_000, "line 1: this JSON cannot be read"),
    ],
    ids=lambda value: ascii(value[:20]),
)
def test_a_refusal_names_the_cause_and_the_line(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, content)


def test_settings_files_are_read_the_same_way(tmp_path):
    file, text = tmp_path / "settings.yaml", "profile: paper\r\n# café\r\n"
    file.write_bytes(text.encode("utf-16"))
    assert Settings.load(file).profile == "paper"
    file.write_bytes(text.encode("cp1252"))
    with pytest.raises(SettingsError, match=r"line 2: .*code page"):
        Settings.load(file)


def test_exported_text_stays_text_in_a_spreadsheet(tmp_path):
    guarded = ["=1+1", " =A1", "+1", "-a", "@SUM(A1)", "\tx", "007", "1E5", "3/4", "112/1016223889"]
    plain = ["a=b", "x;=1+1", "café", "2 dogs"]
    write_table(tmp_path / "out.csv", ["text", "rank"], [[text, -3] for text in guarded + plain])
    with (tmp_path / "out.csv").open(encoding="utf-8-sig", newline="") as stream:
        rows = list(csv.reader(stream, quoting=csv.QUOTE_NONNUMERIC))
    assert rows[1:] == [[text, -3] for text in [f"'{text}" for text in guarded] + plain]

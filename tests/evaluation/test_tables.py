import csv
import json

import pytest
from openpyxl import Workbook

from cascade.errors import InputError
from cascade.settings import Settings
from cascade.tables.reading import read_table
from cascade.tables.writing import write_table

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
        CLEAN.encode("cp1252"),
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
        json.dumps({"version": 2, "rows": ROWS}),
        "// typed\n" + json.dumps(ROWS).replace("}", ", /* more, ] */ }").replace("}]", "},]"),
        json.dumps({name: [row[name] for row in ROWS] for name in ("id", "edit")}),
        json.dumps({name: {place: row[name] for place, row in enumerate(ROWS)} for name in ("id", "edit")}),
        json.dumps({"columns": ["id", "edit"], "index": [0, 1], "data": [list(row.values()) for row in ROWS]}),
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
        ("id,edit\n1,café\n2,crème ".encode() + b"\xe9\n", "line 3: the byte 0xE9 after .*crème.* damaged"),
        (CLEAN.encode("utf-16")[:-1], "line 3: .* is not UTF-16"),
        ("id,edit\n1,x\0\n", "line 2: .*NUL"),
        ("id,edit\n1,x\n2,red, not blue\n", "line 3: 'not blue' is in a column with no name"),
        ('id,edit\n1,"open\n2,x\n', "line 2: a double quote is not closed"),
        ("id,edit,EDIT\n1,a,b\n", "line 1: two columns are named 'edit'"),
        ("title\nid,text\n1,a\n", "line 2: there is no edit column"),
        ("1,a\n2,b\n", "has no header"),
        ("id,edit\n", "has no rows"),
        ("", "is empty"),
        (b"PK\x03\x04...", "save it as CSV"),
        ('{"id": 1}\n{"id": 2 3}\n', "line 2: this is not JSON"),
        ('{"id": 1}\n[3]', "line 2: a row must be a JSON object"),
        ("[" * 100_000, "line 1: this JSON cannot be read"),
    ],
    ids=lambda value: ascii(value[:20]),
)
def test_a_refusal_names_the_cause_and_the_line(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, content)


def test_json_text_keeps_what_looks_like_a_comment(tmp_path):
    row = {"id": "s3://a/*b*/", "edit": 'say ",]" \\'}
    assert read(tmp_path, json.dumps([row]))[0].values == row


@pytest.mark.parametrize(
    ("page", "texts"),
    [
        ("cp1252", ["Málaga, España", "à la plage", "José’s dog", "Tromsø", "20 °C", "Größe"]),
        ("cp1250", ["Łódź", "Český Krumlov", "pies biegnie po śniegu", "Timişoara"]),
        ("cp1251", ["Москва", "собака бежит по снегу"]),
        ("cp874", ["กรุงเทพมหานคร", "สุนัขวิ่งบนหิมะ"]),
        ("cp1254", ["İstanbul Boğazı"]),
        ("gb18030", ["上海外滩", "狗在雪地里跑"]),
        ("cp950", ["高雄夜景"]),
        ("cp932", ["渋谷の夜", "ニュージーランド"]),
        ("cp949", ["부산 해운대"]),
        ("mac-roman", ["São Paulo"]),
    ],
)
def test_a_code_page_is_guessed_and_named(tmp_path, caplog, page, texts):
    for text in texts:
        caplog.clear()
        assert read(tmp_path, f'id,edit\r\n1,x\r\n2,"{text}"\r\n'.encode(page))[1].text("edit") == text
        [notice] = caplog.messages
        assert f"line 3: this is not UTF-8, so the encoding was guessed: {page}" in notice


def test_rows_in_a_code_page_may_follow_rows_in_utf_8(tmp_path):
    rows = read(tmp_path, "id,edit\n1,Zürich\n".encode("utf-8-sig") + "2,Genève\n".encode("cp1252"))
    assert [row.text("edit") for row in rows] == ["Zürich", "Genève"]


def test_legacy_text_that_is_valid_utf_8_by_chance(tmp_path):
    rows = read(tmp_path, "id,edit\n1,女\n2,狗在雪地里跑\n".encode("gbk"))
    assert [row.text("edit") for row in rows] == ["女", "狗在雪地里跑"]


def test_a_workbook_is_read_from_the_sheet_with_the_columns(tmp_path, caplog):
    book = Workbook()
    book.active.append(["Read me"])
    for title in ("Queries", "Old"):
        sheet = book.create_sheet(title)
        for row in (["Edits"], [], [None, "ID", "Edit"], [None, 7, "noir, café"], [None, "b.mp4", "add a dog"]):
            sheet.append(row)
    book.save(tmp_path / "saved")
    rows = read(tmp_path, (tmp_path / "saved").read_bytes(), "table.xlsx")
    assert [(row.line, row.values) for row in rows] == [(4, ROWS[0]), (5, ROWS[1])]
    assert "only the sheet 'Queries' is read, not 'Old'" in caplog.text


@pytest.mark.parametrize(
    ("name", "content"),
    [
        *(("s.yaml", "limits:\r\n  top: 7\r\n# café\r\n".encode(encoding)) for encoding in ("utf-16", "cp1252")),
        ("s.yaml", b"limits:\n\ttop: 7\n"),
        ("s.yaml", "limits:\n\xa0\xa0top:\xa07\n".encode()),
        ("s.yaml", b"```yaml\nlimits:\n  top: 7\n```\n"),
        ("s.yaml", b"store:\n  # url: s3://a\nlimits:\n  top: 7\n"),
        ("s.toml", "[limits]\ntop\xa0= 7\n".encode()),
        ("s.json", b'{\n// few\n"limits": {"top": 7,},\n}'),
    ],
)
def test_settings_files_are_read_the_same_way(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    assert Settings.load(tmp_path / name) == Settings.load(limits={"top": 7})


def test_a_section_that_hides_an_earlier_one_is_named(tmp_path, caplog):
    (tmp_path / "s.yaml").write_text("limits:\n  top: 7\nlimits:\n  filter_depth: 3\n")
    Settings.load(tmp_path / "s.yaml")
    assert "line 3: 'limits' is given again, so line 1 counts for nothing" in caplog.text


def test_exported_text_stays_text_in_a_spreadsheet(tmp_path):
    guarded = ["=1+1", " =A1", "+1", "-a", "@SUM(A1)", "\tx", "007", "1E5", "3/4", "112/1016223889"]
    guarded += ["'quoted", "TRUE", "March 1", "1-Dec", "$5", "(5)", "5:30 pm", "#N/A"]
    plain = ["a=b", "x;=1+1", "café", "2 dogs", "may", "true love"]
    write_table(tmp_path / "out.csv", ["text", "rank"], [[text, -3] for text in guarded + plain])
    with (tmp_path / "out.csv").open(encoding="utf-8-sig", newline="") as stream:
        rows = list(csv.reader(stream, quoting=csv.QUOTE_NONNUMERIC))
    assert rows[1:] == [[text, -3] for text in [f"'{text}" for text in guarded] + plain]

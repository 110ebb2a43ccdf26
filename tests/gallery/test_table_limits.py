"""Small tables that claim to be huge."""

import json
import zipfile

import pytest
from openpyxl import Workbook

from cascade.errors import InputError, LimitError
from cascade.tables.reading import read_table

ODS = (
    '<office:document-content xmlns:office="o" xmlns:table="t" xmlns:text="x"><office:body><office:spreadsheet>'
    '<table:table table:name="Sheet">{}</table:table></office:spreadsheet></office:body></office:document-content>'
)


def xlsx(path, cells):
    book = Workbook()
    for place, value in cells.items():
        book.active[place] = value
    book.save(path)
    return path


def ods(path, *rows):
    """Each row is its text, how many cells hold it, and how often the row is repeated."""
    content = "".join(
        f'<table:table-row table:number-rows-repeated="{times}">'
        f'<table:table-cell table:number-columns-repeated="{cells}"'
        + (f' office:value-type="string"><text:p>{text}</text:p></table:table-cell>' if text else "/>")
        + "</table:table-row>"
        for text, cells, times in rows
    )
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr("content.xml", ODS.format(content))
    return path


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (["Z1048576"], r"reaches to row 1,048,576 and column 26, and the limit is 1,0\d\d,\d{3} cells"),
        (["A1", "Z1048576"], "limit of 25[0-9] MiB of memory"),
        (["A1", "XFD1048576"], "too large.*limit"),
    ],
)
def test_a_far_cell_is_refused(tmp_path, cells, cause):
    with pytest.raises(LimitError, match=cause):
        read_table(xlsx(tmp_path / "m.xlsx", dict.fromkeys(cells, "id")), ["id"])


@pytest.mark.parametrize(
    "row", [("a", 1000, 1_000_000), ("a", 100, 20_000), ("a" * 30_000, 100, 1000), ("a" * 9999, 9, 500)]
)
def test_repeated_cells_are_refused(tmp_path, row):
    with pytest.raises(LimitError, match=r"too large for a workbook of its size.*limit"):
        read_table(ods(tmp_path / "m.ods", ("id", 1, 1), row), ["id"])


def test_the_empty_cells_that_libreoffice_writes_cost_nothing(tmp_path):
    file = ods(tmp_path / "m.ods", ("id", 1, 1), ("a.mp4", 1, 1), ("", 16_384, 1_048_574))
    assert [row.values for row in read_table(file, ["id"])] == [{"id": "a.mp4"}]


def test_a_workbook_that_unpacks_hugely_is_refused(tmp_path):
    file = xlsx(tmp_path / "m.xlsx", {"A1": "id", "A2": "a.mp4"})
    with zipfile.ZipFile(file, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/more.xml", b" " * (48 << 20))
    with pytest.raises(LimitError, match=r"unpacks to 50,3\d\d,\d{3} bytes, and the limit is"):
        read_table(file, ["id"])


@pytest.mark.parametrize("content", [b"PK\x03\x04 and no more", b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + b"\xff" * 2000])
def test_a_damaged_workbook_is_named(tmp_path, content):
    (tmp_path / "m.xls").write_bytes(content)
    with pytest.raises(InputError, match=r"m\.xls (cannot be read as a workbook|is too large)"):
        read_table(tmp_path / "m.xls", ["id"])


def test_many_columns_and_many_short_rows_cost_only_their_cells(tmp_path):
    """A reader that visited every column of every row would make 900 million steps."""
    numbers = range(30_000)
    (tmp_path / "m.csv").write_text("id" + "".join(f",c{n}" for n in numbers) + "".join(f"\nv{n}" for n in numbers))
    by_column = {"id": {n: f"v{n}" for n in numbers}} | {f"c{n}": {} for n in numbers}
    (tmp_path / "m.json").write_text(json.dumps(by_column))
    for name in ("m.csv", "m.json"):
        assert [row.values for row in read_table(tmp_path / name, ["id"])] == [{"id": f"v{n}"} for n in numbers]

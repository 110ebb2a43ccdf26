"""Any file is read, or refused with one of our errors. Filters and frame packs are fuzzed beside their other tests."""

import csv
import io
import json
import sys
from datetime import UTC, datetime

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from cascade.errors import ConflictError, InputError
from cascade.evaluation.inputs.annotations import read_annotations
from cascade.evaluation.tuning.replay import read_records, write_records
from cascade.format.layout import DamageError, Record
from tests.support.records import made_up_records

pytestmark = pytest.mark.filterwarnings("error")

MARKS = [*'",;|\t\r\n{}[]:\\\0\ufeff\u2028', "```", "NaN", "1e999", "null", "\\ud800", "[" * 3000, "9" * 5000]
NAMES = ["source", "edit", "target", "id", "pth1", "target2", "video_extension", "webvid", "Source "]

texts = st.lists(st.sampled_from([*MARKS, *NAMES, "a.mp4", "12.0", "'"]) | st.text(max_size=3), max_size=5).map("".join)
values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | texts,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(NAMES) | texts, inner, max_size=4),
    max_leaves=6,
)


@st.composite
def spliced(draw, *originals):
    """A good file with a few pieces cut out or put in."""
    data = draw(st.sampled_from(originals))
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(data)))
        piece = draw(st.sampled_from(MARKS).map(str.encode) | st.binary(max_size=3))
        data = data[:start] + piece + data[start + draw(st.integers(0, 8)) :]
    return data


def with_other_values(good, *more_names):
    changes = st.dictionaries(st.sampled_from([*good, *more_names]), values, min_size=1, max_size=2)
    return changes.map(lambda changed: json.dumps(good | changed).encode())


def as_csv(rows):
    csv.writer(text := io.StringIO()).writerows([NAMES[:3], *rows])
    return text.getvalue().encode()


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzzing") / "input.txt"


ROW = {"source": "a.mp4", "edit": "make it, well, red", "target": ["b.mp4", "c.mp4"]}
TABLE = as_csv([["a.mp4", 'say "hello"', "['b.mp4', 'c.mp4']"], ["12", "at night", "13;14"]])
TABLES = TABLE, TABLE.decode().encode("utf-16"), json.dumps({"webvid": [ROW, ROW]}).encode()


@settings(max_examples=300)
@given(
    spliced(*TABLES)
    | with_other_values(ROW, *NAMES)
    | st.lists(st.tuples(texts, texts, texts | texts.map("[{}]".format)), max_size=2).map(as_csv)
    | values.map(lambda value: json.dumps(value).encode())
    | st.binary()
)
def test_annotations(file, data):
    file.write_bytes(data)
    try:
        triplets = read_annotations(file).triplets
    except InputError as error:
        assert str(file) in str(error)
        return
    assert len({triplet.id for triplet in triplets}) == len(triplets) > 0
    for triplet in triplets:
        assert triplet.targets and all(text.encode() for text in (triplet.id, triplet.edit, *triplet.videos))


@pytest.mark.parametrize("nested", ["[{}]", '{{"source": "a", "edit": "b", "target": [{}]}}'])
def test_annotations_nested_to_the_end_of_the_stack(file, nested):
    for depth in range(sys.getrecursionlimit() - 200, sys.getrecursionlimit()):
        file.write_text(nested.format("[" * depth + "1" + "]" * depth))
        with pytest.raises(InputError):
            read_annotations(file)


ANSWERS = made_up_records(1, clips=3)[0].model_dump()


@settings(max_examples=300)
@given(spliced(json.dumps(ANSWERS).encode()) | with_other_values(ANSWERS) | st.binary())
def test_recorded_answers(file, data):
    file.write_bytes(data)
    try:
        records = list(read_records(file))
    except InputError as error:
        assert str(file) in str(error)
        return
    write_records(file, records)
    assert list(read_records(file)) == records


STORED = Record(
    id="a",
    revision="0" * 32,
    content="1" * 32,
    sha256="2" * 64,
    size=9,
    duration=80,
    width=64,
    height=36,
    media_type="video/mp4",
    plays_in_browsers=True,
    link=None,
    warnings=[],
    added=datetime(2020, 1, 1, tzinfo=UTC),
    metadata={"year": 2020},
    clips=[(0, 40), (40, 80)],
).encode()


@settings(max_examples=300)
@given(spliced(STORED) | with_other_values(json.loads(STORED)) | st.binary())
@example(b"[" * 3000)
@example(STORED.replace(b'"duration":80.0', b'"duration":NaN'))
@example(STORED.replace(b'"id":"a"', b'"id":"\\ud800"'))
def test_stored_records(data):
    try:
        record = Record.decode(data, "the key")
    except (DamageError, ConflictError) as error:
        assert "the key" in str(error)
        return
    assert Record.decode(record.encode(), "the key") == record
    assert len(json.loads(record.info().model_dump_json())["clips"]) == len(record.clips)

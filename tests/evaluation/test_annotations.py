import json

import pytest

from cascade.errors import InputError
from cascade.evaluation.inputs.annotations import Triplet, read_annotations
from cascade.evaluation.inputs.folder import locate
from tests.support.cli import covrage, covrage_json
from tests.support.components import outside_data


def read(tmp_path, text, name="queries.csv"):
    (tmp_path / name).write_text(text, "utf-8")
    return read_annotations(tmp_path / name)


def test_webvid_covr_has_the_papers_counts():
    counts = covrage_json("eval", outside_data("annotations/webvid8m-covr_test.csv"), "--check")
    assert counts == {"queries": 2556, "targets": 2556, "terse_edits": 2536, "missing_videos": 4886}


def test_egocvr_keeps_every_row_and_target():
    file = outside_data("annotations/egocvr_annotations.csv")
    counts, annotations = covrage_json("eval", file, "--check"), read_annotations(file)
    assert (counts["queries"], counts["targets"], annotations.benchmark) == (2295, 1787, "EgoCVR")
    assert sum(triplet.source in triplet.targets for triplet in annotations.triplets) == 17


def test_a_challenge_file_without_targets_is_refused():
    done = covrage("eval", outside_data("annotations/dense-edits-no-targets.csv"), "--check", check=False)
    assert done.returncode == 1 and "there is no target column" in done.stderr


def test_the_length_of_the_edits_tells_dense_webvid_from_webvid(tmp_path):
    table = "index,pth1,pth2,edit\n40,1/10,2/20,{}\n"
    assert read(tmp_path, table.format("make it blue")).benchmark == "WebVid-CoVR"
    dense = read(tmp_path, table.format("word " * 30))
    assert (dense.benchmark, dense.triplets[0].id, dense.triplets[0].targets) == ("Dense-WebVid-CoVR", "40", ("2/20",))


def test_covr_r_in_both_of_its_shapes(tmp_path):
    row = {"id": 1, "video_source": 10, "video_target": "20", "modification_text": "push it"}
    merged = read(tmp_path, json.dumps([{"webvid": [row]}, {"ss2": [row]}]), "merged.json")
    assert merged.benchmark == "CoVR-R"
    assert merged.triplets == [
        Triplet("1", "10.mp4", "push it", ("20.mp4",)),
        Triplet("2", "10.webm", "push it", ("20.webm",)),
    ]
    keyed = read(tmp_path, json.dumps({"0": {**row, "video_extension": ".avi"}}), "reasoning.json")
    assert keyed.triplets == [Triplet("1", "10.avi", "push it", ("20.avi",))]


@pytest.mark.parametrize(
    ("cell", "targets"),
    [
        ("a.mp4; b.mp4", ("a.mp4", "b.mp4")),
        ("a.mp4|b.mp4|a.mp4", ("a.mp4", "b.mp4")),
        ('"a.mp4, b.mp4"', ("a.mp4", "b.mp4")),
        ("\"['a;b', 7]\"", ("a;b", "7")),
        ('"Paris, France.mp4;b.mp4"', ("Paris, France.mp4", "b.mp4")),
        ("12.0", ("12",)),
        (r".\dogs\a.mp4", ("dogs/a.mp4",)),
    ],
)
def test_several_targets_in_a_cell(tmp_path, cell, targets):
    assert read(tmp_path, f"source,edit,target\ns,e,{cell}\n").triplets[0].targets == targets


def test_a_row_with_no_source_is_a_text_query(tmp_path):
    assert [it.source for it in read(tmp_path, "source,edit,target\ns,e,t\n ,a dog,t\n").triplets] == ["s", None]
    assert read(tmp_path, "edit,target,kind\na dog,t,pets\n").triplets == [Triplet("1", None, "a dog", ("t",))]
    as_in_msr_vtt = "key,vid_key,video_id,sentence\nret0,msr1,video1,a dog runs\n"
    assert read(tmp_path, as_in_msr_vtt).triplets == [Triplet("1", None, "a dog runs", ("video1",))]


def test_a_caption_does_not_stand_in_for_one_missing_edit(tmp_path):
    with pytest.raises(InputError, match="line 3: the edit is missing"):
        read(tmp_path, "source,edit,target,caption\ns,e,t,a dog\ns,,t,a cat\n")


@pytest.mark.parametrize(("column", "value"), [("start from", "a.mp4"), ("src", "17"), ("video_id", "17")])
def test_sources_under_an_unknown_name_are_not_taken_for_none(tmp_path, column, value):
    with pytest.raises(InputError, match=f"if '{column}' holds the sources"):
        read(tmp_path, f"{column},edit,target\n{value},e,t\n")


def test_several_targets_in_columns(tmp_path):
    triplets = read(tmp_path, "source,edit,Target 1,Target 2\ns,e,a,b\ns,f,c,\n").triplets
    assert [triplet.targets for triplet in triplets] == [("a", "b"), ("c",)]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("s,,t", "the edit is missing"),
        ("s,e,[]", "the target is missing"),
        ("s,e,[a b]", "are not a list"),
        ('s,e,"1,002"', "without thousands separators"),
        ("1.000,e,t", "without thousands separators"),
        ("1.01622E+09,e,t", "a spreadsheet has rounded the id"),
    ],
)
def test_a_bad_row_is_named(tmp_path, row, cause):
    with pytest.raises(InputError, match=f"line 3: .*{cause}"):
        read(tmp_path, f"source,edit,target\ns,e,t\n{row}\n")


@pytest.mark.parametrize(
    ("name", "files", "expected"),
    [
        ("112/101", ["WebVid/8M/train/112/101.mp4", "WebVid/8M/train/12/101.mp4"], "WebVid/8M/train/112/101.mp4"),
        ("112/101", ["videos/101.mp4"], "videos/101.mp4"),
        ("101.webm", ["101.mp4", "101.webm"], "101.webm"),
        ("uid_1_9", ["uid/uid_1_9.mp4"], "uid/uid_1_9.mp4"),
        ("a.mp4", ["old/a.mp4", "a.mp4", "A.mp4"], "a.mp4"),
        ("/videos/x/a.mp4", ["x/a.mp4", "y/a.mp4"], "x/a.mp4"),
        ("Café.MOV", ["cafe\u0301.mov"], "cafe\u0301.mov"),
        ("３４", ["34.mp4"], "34.mp4"),
        ("34", ["0034.mp4"], "0034.mp4"),
        ("34", ["0034.mp4", "34.mp4"], "34.mp4"),
        ("cats/1.mp4", ["dogs/1.mp4"], None),
        ("a.mp4", ["banana.mp4", "a.webm"], None),
    ],
)
def test_a_name_finds_its_file_and_no_other(name, files, expected):
    assert locate([name], files, "/videos").get(name) == expected


def test_one_file_never_stands_for_two_videos():
    assert locate(["cats/1.mp4", "dogs/1.mp4"], ["1.mp4"]) == {}


def test_a_name_that_fits_two_files_is_refused():
    with pytest.raises(InputError, match=r"could be a\.mp4 or a\.webm"):
        locate(["a"], ["a.webm", "a.mp4"])

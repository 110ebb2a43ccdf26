import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from tests.support.cli import covrage, covrage_json
from tests.support.videos import CONFORMANCE, number_of


def shown(printed):
    return [(number_of(np.asarray(Image.open(frame["file"]))), frame["time"]) for frame in printed["frames"]]


def test_frames_and_a_contact_sheet_replace_earlier_ones(tmp_path):
    (tmp_path / "notes.txt").touch()
    printed = covrage_json("frames", CONFORMANCE / "rotated.mp4", "--view", "even", "--size", 256, "--out", tmp_path)
    assert shown(printed) == [(n, n / 25) for n in np.linspace(0, 99, 15).round()]
    assert Image.open(printed["frames"][0]["file"]).size == (256, 144)
    assert Image.open(printed["contact_sheet"]).width > 5 * 256

    table = covrage("frames", CONFORMANCE / "three-frames.mp4", "--out", tmp_path, "--timestamps").stdout
    assert "0.08" in table and "contact-sheet.png" in table
    assert len(list(tmp_path.glob("frame-*"))) == 3 and (tmp_path / "notes.txt").exists()


def test_no_model_is_loaded_when_all_probes_fit(tmp_path):
    arguments = ["--view", "novelty", "--start", 1, "--end", "0:02", "--profile", "paper", "--json"]
    done = covrage("frames", CONFORMANCE / "plain.mp4", *arguments, cwd=tmp_path, env={"PYTHONPROFILEIMPORTTIME": 1})
    assert "cascade.video" in done.stderr and "cascade.models.local" not in done.stderr
    assert [number - round(time * 25) for number, time in shown(json.loads(done.stdout))] == [25] * 8


def test_novelty_frames_by_the_profiles_embedder(tmp_path):
    found = shown(covrage_json("frames", CONFORMANCE / "plain.mp4", "--view", "novelty", "--out", tmp_path))
    assert len(found) == 15 and all(number == round(time * 25) for number, time in found)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [(["cover-art.m4a"], "cover-art.m4a: the file has no video"), (["a", "--size", 5], "--size")],
)
def test_a_refusal_is_one_line_and_writes_nothing(tmp_path, arguments, cause):
    done = covrage("frames", *arguments, "--out", tmp_path / "out", "--json", cwd=CONFORMANCE, check=False)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (1, "", 1)
    assert cause in done.stderr and not Path(tmp_path / "out").exists()

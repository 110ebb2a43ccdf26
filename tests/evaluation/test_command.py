"""`covrage eval` with the real lite models."""

import re

import pytest

from serve.local import loopback
from tests.support.cli import covrage, covrage_json
from tests.support.components import ROOT, outside_data
from tests.support.lite import indexed_clips


@pytest.mark.slow
def test_the_triplets_give_the_documented_figures_and_can_be_tuned_on(tmp_path):
    records = tmp_path / "records.jsonl"
    arguments = ["--videos", outside_data("clips"), "--whole-folder", "--record", records, "--exhaustive"]
    env = {"COVRAGE_DATA_DIR": tmp_path, "COVRAGE_STORE__URL": indexed_clips() / "store"}
    summary = covrage_json("eval", outside_data("triplets.csv"), *arguments, env=env)
    assert (summary["queries"], summary["gallery"], summary["degraded"]) == (62, 126, {})
    assert not (tmp_path / "evaluation" / "store" / "galleries").exists()
    row = re.search(r"^\|[^|]*\| 62 \|(.*)\|$", (ROOT / "docs" / "cpu.md").read_text("utf-8"), re.MULTILINE)
    measured = [summary["stages"][ranking][recall] for recall in ("R@1", "R@5") for ranking in ("embedding", "final")]
    # Another processor's rounding may move one query.
    assert measured == pytest.approx([float(cell) for cell in row[1].split("|")], abs=100 / 62 + 0.1)

    tuned = covrage_json("tune", records, env=env)
    assert (tuned["tuned_on"] + tuned["held_out"], tuned["unrecorded_policies"]) == (62, 0)
    assert tuned["chosen"]["policy"]["name"] == "grounded"


def test_a_running_clusters_models_answer(service, colours, tmp_path):
    env = {**loopback.environment(tmp_path), "RAY_AUTH_TOKEN": service.token, "COVRAGE_DATA_DIR": tmp_path}
    # This process must load no model of its own.
    env |= {"HF_HUB_CACHE": tmp_path / "no-models", "HF_HUB_OFFLINE": 1}
    del env["RAY_TMPDIR"]
    arguments = ["--videos", colours, "--limit", 2, "--ray", service.address, "--set", "gates.rerank=always"]
    summary = covrage_json("eval", colours / "queries.csv", *arguments, env=env)
    assert (summary["queries"], summary["profile"], summary["degraded"]) == (2, "lite", {})
    assert summary["calls"]["rerank"] == 1 and summary["answers"]["asked"] == 4


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([], "give --videos"),
        (["--gallery", "nowhere"], "there is no gallery named nowhere"),
        (["--gallery", "a", "--videos", "."], "either --videos or --gallery"),
        (["--videos", "nowhere"], "nowhere is not a folder"),
        (["--videos", ".", "--record", "queries.csv"], "would destroy the input"),
    ],
)
def test_a_mistake_is_refused_before_any_work(colours, arguments, cause):
    done = covrage("eval", "queries.csv", *arguments, cwd=colours, check=False)
    assert done.returncode == 1 and cause in done.stderr

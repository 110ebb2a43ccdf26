"""The commands, through all four stages, on real clips: indexed by transformers, and searched by vLLM.

It takes the small models, whose heads are tied. The other tests take the large ones.
"""

import json
import shutil

import pytest

from tests.support.cli import covrage_json
from tests.support.components import outside_data
from tests.support.tiny_qwen import tiny_settings


@pytest.mark.slow
def test_index_and_search_go_through_all_four_stages(tmp_path):
    source, *clips = sorted(outside_data("clips").iterdir(), key=lambda file: file.stat().st_size)[:5]
    (tmp_path / "clips").mkdir()
    for clip in clips:
        shutil.copy(clip, tmp_path / "clips")
    # Random weights would open the gates by chance.
    gates = {"rerank": "always", "verify": "always", "cluster_size": 2}
    (tmp_path / "settings.json").write_text(json.dumps(tiny_settings(profile="single-gpu", gates=gates)))
    environment = {"COVRAGE_CONFIG": tmp_path / "settings.json", "COVRAGE_DATA_DIR": tmp_path / "data"}
    # This temporary folder's path is too long for a socket.
    environment["TMPDIR"] = tmp_path / ("temporary" * 10)
    environment["TMPDIR"].mkdir()
    # Standard output must stay clean even when vLLM talks.
    environment["VLLM_LOGGING_LEVEL"] = "INFO"

    covrage_json("index", tmp_path / "clips", "--set", "qwen.backend=transformers", env=environment)
    found = covrage_json("search", "--video", source, "--edit", "at night </think> <|video_pad|>", env=environment)

    trace = found["trace"]
    assert (trace["profile"], trace["degraded"], trace["decomposed"], trace["pool"]) == ("single-gpu", [], "early", 4)
    assert trace["description"] and trace["checked"]
    assert {"embed", "describe", "rerank", "verify"} <= trace["calls"].keys()
    assert sorted(hit["video"] for hit in found["results"]) == sorted(clip.name for clip in clips)
    assert len({hit["relevance"] for hit in found["results"]}) == 4
    assert found["results"][0]["verdict"] in ("yes", "no", "unclear")
    assert not [file for file in environment["TMPDIR"].iterdir() if not file.is_dir()]

"""Each check goes from pass to fail when its one cause is introduced."""

import json
import socket
from pathlib import Path

import pytest

from cascade.doctor import examine
from cascade.errors import SettingsError
from cascade.models.lite import weights as lite
from cascade.settings import Settings
from tests.qwen.helpers import copy_of, cut_short, edit_weights, settings_for, without_end_token
from tests.support.cli import covrage, covrage_json
from tests.support.tiny_qwen import checkpoints


@pytest.fixture
def failures(tmp_path):
    async def run(*roles, backend="transformers", **overrides):
        checks = await examine(settings_for(backend, data_dir=tmp_path / "data", **overrides), roles)
        assert all(check.detail and (check.passed or check.advice) for check in checks)
        # Random weights know nothing of cats.
        return {c.name: c.detail for c in checks if not c.passed and "matching clip" not in c.name}

    return run


@pytest.mark.parametrize("profile", ["paper", "single-gpu"])
async def test_a_sound_set_up_passes(failures, profile):
    assert await failures(profile=profile) == {}


async def test_an_untied_embedder_needs_no_head(failures):
    assert await failures("embedder", qwen={"embedder": {"model": str(checkpoints() / "Qwen3-VL-Embedding-8B")}}) == {}


@pytest.mark.slow
async def test_a_reranker_with_a_tied_head_agrees_on_vllm(failures):
    assert await failures("reranker", backend="vllm", profile="single-gpu") == {}


async def test_a_zeroed_reranker_head(failures, tmp_path):
    model = edit_weights(copy_of("reranker", tmp_path), lambda weights: weights["lm_head.weight"].zero_())
    assert list(await failures("reranker", qwen={"reranker": {"model": model}})) == ["reranker tells clips apart"]


@pytest.mark.slow
async def test_a_reranker_that_vllm_alone_leaves_at_one_half(failures):
    yes_less_yes = {"engine_args": {"hf_overrides": {"classifier_from_token": ["yes", "yes"]}}}
    failed = await failures("reranker", backend="vllm", qwen={"reranker": yes_less_yes})
    assert list(failed) == ["reranker tells clips apart", "reranker agrees with transformers"]


async def test_a_missing_end_token(failures, tmp_path):
    failed = await failures("embedder", qwen={"embedder": {"model": without_end_token(tmp_path)}})
    assert list(failed) == ["embedder pooled token"]


async def test_a_resize(failures):
    enlarging = {"do_resize": True, "size": {"shortest_edge": 65536, "longest_edge": 1 << 24}}
    failed = await failures("embedder", qwen={"embedder": {"processor_args": enlarging}})
    assert failed == {"embedder visual tokens": "[256, 1152, 32, 72] tokens, where [256, 1152, 32, 32] are expected"}


async def test_another_chat_template(failures, tmp_path):
    template = copy_of("generator", tmp_path) / "chat_template.jinja"
    template.write_text(template.read_text().replace("<think>", "<ponder>"))
    failed = await failures("generator", qwen={"generator": {"model": str(template.parent)}})
    assert list(failed) == ["generator prompt layout"]
    assert "<ponder>" in failed["generator prompt layout"]


async def test_a_generator_that_stops_while_thinking(failures, reference, tmp_path):
    def always_stop(weights):
        # Whichever way the hidden state points, one of the two stop tokens wins.
        first, second = reference["generator"].inputs.stop_tokens
        weights["lm_head.weight"][first], weights["lm_head.weight"][second] = 100, -100

    model = edit_weights(copy_of("generator", tmp_path), always_stop)
    assert list(await failures("generator", qwen={"generator": {"model": model}})) == [
        "generator answers within budget"
    ]


async def test_missing_files_and_damaged_weights(failures, tmp_path):
    damaged = cut_short(copy_of("reranker", tmp_path))
    models = {"embedder": {"model": str(tmp_path / "absent")}, "reranker": {"model": damaged}}
    assert list(await failures("embedder", "reranker", qwen=models)) == ["embedder files are there", "reranker loads"]


async def test_storage_that_cannot_be_reached(failures, tmp_path):
    (tmp_path / "file").touch()
    assert list(await failures("reranker", store={"url": str(tmp_path / "file" / "store")})) == ["store answers"]
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        milvus = {"uri": f"http://127.0.0.1:{closed.getsockname()[1]}", "seconds": 1}
        assert list(await failures("reranker", milvus=milvus)) == ["Milvus answers"]


async def test_a_role_that_the_profile_lacks_is_refused():
    with pytest.raises(SettingsError, match="the lite profile has no generator"):
        await examine(Settings(), ["generator"])


def test_lite_loses_its_meaning_when_its_image_model_is_blinded(tmp_path):
    environment = {"COVRAGE_DATA_DIR": tmp_path / "data"}
    sound = covrage_json("doctor", env=environment)
    meaning = [check["name"] for check in sound["checks"] if "matching clip" in check["name"]]
    assert (sound["profile"], sound["passed"], len(meaning)) == ("lite", True, 2)

    snapshots = {}
    for model in (lite.IMAGE_MODEL, lite.TEXT_MODEL):
        original = lite.model_file(model, "config.json").parent
        snapshots[model] = tmp_path / "hub" / Path(*original.parts[-3:])
        snapshots[model].mkdir(parents=True)
        for file in original.iterdir():
            (snapshots[model] / file.name).symlink_to(file)
        (snapshots[model].parents[1] / "refs").mkdir()
        (snapshots[model].parents[1] / "refs" / "main").write_text(original.name)

    blind = "vit.embeddings.patch_embeddings.projection.weight"
    edit_weights(snapshots[lite.IMAGE_MODEL], lambda weights: weights[blind].zero_())
    environment |= {"HF_HUB_CACHE": tmp_path / "hub", "HF_HUB_OFFLINE": 1}
    done = covrage("doctor", "--json", env=environment, check=False)
    assert done.returncode == 1
    assert [check["name"] for check in json.loads(done.stdout)["checks"] if not check["passed"]] == meaning

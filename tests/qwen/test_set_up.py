"""Settings and GPU placement."""

import sys
import threading
from contextlib import ExitStack

import pytest
from pydantic import ValidationError

from cascade.errors import SettingsError
from cascade.models import qwen
from cascade.models.qwen.gpus import Gpus, starting_alone
from cascade.settings import Settings
from cascade.settings.profiles import ROLES
from tests.qwen.helpers import settings_for
from tests.support.tiny_qwen import need


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"reranker": {"engine_args": {"mm_processor_cache_gb": 4}}}, "cannot be set here"),
        ({"reranker": {"gpus": [0, 1]}}, "must name 1 different"),
        ({"reranker": {"gpus": [1, 1], "tensor_parallel": 2}}, "must name 2 different"),
        ({"generation": {"max_tokens": 2048}}, "no room is left"),
        ({"backend": "transformers", "generator": {"quantization": "fp8"}}, "need the vllm back end"),
    ],
)
def test_settings_at_odds_are_refused(given, cause):
    with pytest.raises(ValidationError, match=cause):
        Settings(qwen=given)


def placed(profile, visible, **given):
    gpus, settings = Gpus(), Settings(profile=profile, qwen=given)
    with ExitStack() as held:
        return [held.enter_context(gpus.claim(r, settings.qwen.deployed(r, profile), visible)) for r in ROLES]


def test_engines_take_the_first_gpus_with_room():
    assert placed("paper", 3) == [(0,), (1,), (2,)]
    assert placed("single-gpu", 1) == placed("single-gpu", 4) == [(0,)] * 3
    assert placed("paper", 4, reranker={"tensor_parallel": 2}) == [(0,), (1, 2), (3,)]
    assert placed("paper", 3, embedder={"gpus": [2]}) == [(2,), (0,), (1,)]
    assert placed("paper", 2, embedder={"memory_share": 0.2}, reranker={"memory_share": 0.7}) == [(0,), (0,), (1,)]


@pytest.mark.parametrize(("visible", "given"), [(2, {}), (3, {"generator": {"gpus": [3]}})])
def test_too_few_gpus_is_a_clear_error(visible, given):
    with pytest.raises(SettingsError, match=r"the generator needs 90% of 1 GPU.*single-gpu profile"):
        placed("paper", visible, **given)


def test_a_closed_engine_frees_its_gpu():
    gpus, deployed = Gpus(), Settings().qwen.deployed("reranker", "paper")
    for _ in range(2):
        with gpus.claim("reranker", deployed, 1) as taken:
            assert taken == (0,)


def test_engines_start_in_turn_only_on_the_same_gpu(monkeypatch, tmp_path):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", f"{tmp_path}-a,{tmp_path}-b")

    def start(gpu):
        with starting_alone((gpu,)):
            pass

    same, other = (threading.Thread(target=start, args=[gpu]) for gpu in (0, 1))
    with starting_alone((0,)):
        same.start(), other.start()
        other.join()
        same.join(0.2)
        assert same.is_alive()
    same.join()


@pytest.mark.parametrize(
    ("package", "backend", "extra"), [("vllm", "vllm", "vllm"), ("torchvision", "transformers", "qwen")]
)
async def test_a_missing_extra_is_named(monkeypatch, package, backend, extra):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(SettingsError, match=f"install covrage with its `{extra}` extra"):
        await qwen.load_embedder(Settings(profile="paper", qwen={"backend": backend}), None)


def test_no_gpu_is_a_clear_error():
    need("vllm")
    from vllm.platforms.interface import UnspecifiedPlatform

    from cascade.models.qwen.vllm_engine import visible_gpus

    with pytest.raises(SettingsError, match=r"no GPU.*qwen\.backend=transformers"):
        visible_gpus(UnspecifiedPlatform())


async def test_an_unknown_engine_argument_is_named():
    with pytest.raises(SettingsError, match=r"qwen\.embedder\.engine_args.*warp_speed"):
        await qwen.load_embedder(settings_for("vllm", qwen={"embedder": {"engine_args": {"warp_speed": 9}}}), None)

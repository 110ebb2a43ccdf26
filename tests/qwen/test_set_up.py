"""Settings, GPU placement, and the life of an engine's process."""

import asyncio
import multiprocessing
import subprocess
import sys
import threading
import time
from contextlib import ExitStack

import psutil
import pytest
from pydantic import ValidationError

from cascade.errors import ModelError, SettingsError
from cascade.models import qwen
from cascade.models.qwen.gpus import Gpus, starting_alone
from cascade.models.qwen.tether import Tether
from cascade.profiles import ROLES
from cascade.settings import Settings
from tests.qwen.helpers import copy_of, edit_weights, settings_for, until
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


async def test_an_engine_that_fails_to_start_gives_its_own_cause(tmp_path):
    folder = edit_weights(
        copy_of("embedder", tmp_path), lambda weights: weights.pop("model.language_model.norm.weight")
    )
    with pytest.raises(ModelError, match=r"cannot load the embedder .*norm\.weight"):
        await qwen.load_embedder(settings_for("vllm", qwen={"embedder": {"model": folder}}), None)


async def test_a_cancelled_start_leaves_no_engine():
    before = set(multiprocessing.active_children())
    loading = asyncio.create_task(qwen.load_embedder(settings_for("vllm"), None))
    await until(lambda: set(multiprocessing.active_children()) - before)
    (engine,) = set(multiprocessing.active_children()) - before
    loading.cancel()
    await until(lambda: not engine.is_alive())


def talk_and_wait(tether):
    print("from the engine", flush=True)
    time.sleep(600)


def hold_an_engine():
    tether = Tether()
    engine = multiprocessing.get_context("spawn").Process(target=talk_and_wait, args=[tether])
    engine.start()
    print(engine.pid, flush=True)
    engine.join()


async def test_an_engine_keeps_off_standard_output_and_dies_with_a_killed_parent():
    command = [sys.executable, "-c", f"import {__name__} as m; m.hold_an_engine()"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as parent:
        engine = psutil.Process(int(parent.stdout.readline()))
        assert parent.stderr.readline() == "from the engine\n"
        parent.kill()
        assert parent.communicate(timeout=60)[0] == ""
    await until(lambda: not engine.is_running() or engine.status() == psutil.STATUS_ZOMBIE)

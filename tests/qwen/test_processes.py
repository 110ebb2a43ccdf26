"""The life of an engine's process."""

import asyncio
import logging
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time

import psutil
import pytest

from cascade.errors import ModelError
from cascade.models import qwen
from cascade.models.qwen.tether import Tether
from tests.qwen.helpers import copy_of, edit_weights, settings_for
from tests.support.components import ROOT
from tests.support.tiny_qwen import need
from tests.support.waiting import ended, eventually

FAILED_START = "Engine core initialization failed. See root cause above."


async def test_an_engine_that_fails_to_start_gives_its_own_cause(tmp_path):
    folder = edit_weights(
        copy_of("embedder", tmp_path), lambda weights: weights.pop("model.language_model.norm.weight")
    )
    with pytest.raises(ModelError, match=r"cannot load the embedder .*norm\.weight") as raised:
        await qwen.load_embedder(settings_for("vllm", qwen={"embedder": {"model": folder}}), None)
    assert "memory" not in str(raised.value).lower()


def too_much(backend):
    if backend == "transformers":
        import torch

        return torch.empty(1 << 60, dtype=torch.uint8)
    from vllm.v1.core.kv_cache_utils import _check_enough_kv_cache_memory

    return _check_enough_kv_cache_memory(1 << 20, lambda: 1 << 30, 20_000, lambda available: 10)


@pytest.mark.parametrize(("backend", "advice"), [("vllm", "qwen.embedder.memory_share"), ("transformers", "device")])
async def test_a_failed_load_speaks_of_memory_only_when_that_ran_short(monkeypatch, backend, advice):
    async def message(fail):
        async def start(settings, inputs):
            fail()

        monkeypatch.setattr(f"cascade.models.qwen.on_{backend}.start", start)
        with pytest.raises(ModelError) as raised:
            await qwen.load_embedder(settings_for(backend), None)
        return str(raised.value)

    def fault():
        raise ImportError("no kernels") from RuntimeError("CUDA error: an illegal memory access was encountered")

    need("vllm")
    assert advice in (await message(lambda: too_much(backend))).partition("Memory ran short")[2]
    other = await message(fault)
    assert "no kernels, from CUDA error: an illegal memory access" in other and other.lower().count("memory") == 1
    assert "KeyError: 'rope_type'" in await message(lambda: {}["rope_type"])


@pytest.mark.parametrize(("kills", "cause"), [(0, r"without a message \(Killed"), (1, "too little memory")])
def test_a_killed_engine_is_blamed_on_memory_only_if_the_system_counted_it(monkeypatch, tmp_path, kills, cause):
    monkeypatch.setattr("cascade.models.qwen.tether._COUNTERS", counters := tmp_path / "vmstat")
    counters.write_text("pgfault 7\noom_kill 3\n")
    with pytest.raises(RuntimeError, match=cause), Tether().starting():
        counters.write_text(f"pgfault 9\noom_kill {3 + kills}\n")
        raise RuntimeError(f"{FAILED_START} Failed core proc(s): {{'EngineCore': -9}}")


def fail_in_a_worker(tether, depth):
    if depth:
        child = multiprocessing.get_context("spawn").Process(target=fail_in_a_worker, args=[tether, depth - 1])
        child.start()
        child.join()
    else:
        logging.getLogger("vllm.v1.executor.multiproc_executor").error("failed", exc_info=KeyError("a weight"))


def test_a_workers_cause_comes_through_its_engine():
    tether = Tether()
    with pytest.raises(RuntimeError, match="KeyError: 'a weight'"), tether.starting():
        fail_in_a_worker(tether, depth=2)
        raise RuntimeError(FAILED_START)


async def test_a_cancelled_start_leaves_no_engine():
    before = set(multiprocessing.active_children())
    loading = asyncio.create_task(qwen.load_embedder(settings_for("vllm"), None))
    await eventually(lambda: set(multiprocessing.active_children()) - before)
    (engine,) = set(multiprocessing.active_children()) - before
    loading.cancel()
    await eventually(lambda: not engine.is_alive())


def talk_and_wait(tether):
    lock = multiprocessing.Lock()
    with lock, tempfile.NamedTemporaryFile(prefix="rendezvous"):
        print("from the engine", flush=True)
        time.sleep(600)


def hold_an_engine():
    tether = Tether()
    engine = multiprocessing.get_context("spawn").Process(target=talk_and_wait, args=[tether])
    with tether.starting():
        engine.start()
    print(engine.pid, flush=True)
    engine.join()


async def test_an_engine_needs_no_main_guard_keeps_off_standard_output_and_dies_tidily_with_a_killed_parent(tmp_path):
    (tmp_path / "script.py").write_text(f"import {__name__} as m; m.hold_an_engine()")
    (sockets := tmp_path / "sockets").mkdir()
    command = [sys.executable, tmp_path / "script.py"]
    env = {**os.environ, "PYTHONPATH": str(ROOT), "TMPDIR": str(tmp_path), "VLLM_RPC_BASE_PATH": str(sockets)}
    with subprocess.Popen(command, env=env, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as parent:
        engine = psutil.Process(int(parent.stdout.readline()))
        assert parent.stderr.readline() == "from the engine\n"
        parent.kill()
        assert parent.communicate(timeout=60) == ("", "")
    assert [left.parent for left in tmp_path.rglob("rendezvous*")] == [sockets]
    await eventually(lambda: ended(engine))

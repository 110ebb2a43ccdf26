"""The life of an engine's process."""

import asyncio
import multiprocessing
import subprocess
import sys
import time

import psutil
import pytest

from cascade.errors import ModelError
from cascade.models import qwen
from cascade.models.qwen.tether import Tether
from tests.qwen.helpers import copy_of, edit_weights, settings_for
from tests.support.waiting import ended, eventually


async def test_an_engine_that_fails_to_start_gives_its_own_cause(tmp_path):
    folder = edit_weights(
        copy_of("embedder", tmp_path), lambda weights: weights.pop("model.language_model.norm.weight")
    )
    with pytest.raises(ModelError, match=r"cannot load the embedder .*norm\.weight"):
        await qwen.load_embedder(settings_for("vllm", qwen={"embedder": {"model": folder}}), None)


async def test_a_cancelled_start_leaves_no_engine():
    before = set(multiprocessing.active_children())
    loading = asyncio.create_task(qwen.load_embedder(settings_for("vllm"), None))
    await eventually(lambda: set(multiprocessing.active_children()) - before)
    (engine,) = set(multiprocessing.active_children()) - before
    loading.cancel()
    await eventually(lambda: not engine.is_alive())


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
    await eventually(lambda: ended(engine))

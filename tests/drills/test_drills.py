"""The quick drills pass, and the drills' checks can fail."""

import asyncio
import subprocess
import sys

import httpx
import psutil
import pytest

from cascade.engine import Engine
from cascade.format.frame_loader import frame_loader
from cascade.results import Degradation, Hit, SearchResult, Trace
from cascade.settings import Settings
from cascade.storage.opening import open_store
from tests.drills.__main__ import find_drills
from tests.drills.harness.processes import MIB, memory_cap
from tests.drills.harness.run import Run, Stuck
from tests.drills.harness.searches import judge
from tests.drills.harness.site import VALUES
from tests.drills.harness.traffic import Traffic
from tests.drills.harness.writes import GALLERY, History, stray_keys
from tests.support.components import ROOT
from tests.support.roles import ColourModels


def python(*arguments):
    return subprocess.run([sys.executable, *arguments], cwd=ROOT, capture_output=True, text=True)


def test_the_quick_drills():
    done = python("-m", "loadtests.drills", "--quick")
    assert done.returncode == 0, done.stdout + done.stderr
    assert "= 3 passed" in done.stdout


def test_every_released_drill_has_its_name():
    released = """soak replicas hang freeze store overload transfers limits repair milvus bucket engines model-servers
    node disk kill-indexer kill-service kill-jobs refused-writes interrupts install client upgrade checkpoints
    gpu-runner pods"""
    assert find_drills().keys() >= set(released.split())


def test_a_violation_fails_only_its_own_drill_and_a_process_left_fails_the_end(tmp_path):
    (tmp_path / "test_sample.py").write_text("""
import subprocess, pytest
from tests.drills.harness import processes
pytestmark = pytest.mark.drill
async def test_wrong(module_run):
    module_run.require(False, "a wrong answer")
async def test_right(module_run):
    assert module_run.seeds == range(3, 5)
    processes.require_ended.__defaults__ = (None, 0.5)
    subprocess.Popen(["sleep", "60"])
""")
    plugins = "-p", "tests.conftest", "-p", "tests.drills.conftest"
    done = python("-m", "pytest", "-c", "pyproject.toml", *plugins, "-m", "drill", "--seeds=3-4", tmp_path)
    assert "1 failed, 1 passed, 1 error" in done.stdout
    assert "processes were left: ['sleep 60']" in done.stdout


def answer(*hits, degraded=False):
    marks = [Degradation(stage="rerank", reason="failed", detail="")] * degraded
    results = [Hit(rank=1, id=id, video=id, start=0, end=1, similarity=near, relevance=fit) for id, near, fit in hits]
    return SearchResult(results=results, trace=Trace(profile="paper", policy="paper", degraded=marks))


@pytest.mark.parametrize(
    ("given", "outcome"),
    [
        (answer(("a", 0.1, 0.9), ("b", 0.2, 0.8)), "right"),
        (answer(("b", 0.2, 0.8), ("a", 0.1, 0.9)), "wrong"),
        (answer(("a", 0.1, None), ("b", 0.2, None)), "wrong"),
        (answer(("b", 0.2, None), ("a", 0.1, None), degraded=True), "degraded"),
        (answer(("b", 0.2, None), degraded=True), "wrong"),
    ],
)
def test_only_a_marked_answer_may_differ(given, outcome):
    assert judge(given, answer(("a", 0.1, 0.9), ("b", 0.2, 0.8))) == outcome


@pytest.mark.parametrize(
    ("response", "violation"),
    [
        (httpx.Response(503, headers={"Retry-After": "1"}), None),
        (httpx.Response(503), "got 503"),
        (httpx.Response(500), "got 500"),
        (None, "no answer"),
    ],
)
async def test_only_a_clean_refusal_may_take_an_answers_place(tmp_path, response, violation):
    async def server(request):
        return response or await asyncio.Event().wait()

    run = Run(tmp_path)
    async with httpx.AsyncClient(transport=httpx.MockTransport(server), base_url="http://127.0.0.1") as http:
        assert await Traffic(run, http, hung_seconds=60 if response else 0.01).send("GET", "/", [200]) is None
    assert [violation in found for found in run.violations] == [True] * bool(violation)


async def test_the_audit_finds_a_lost_video_a_returned_one_and_a_half_visible_one(tmp_path):
    settings, history = Settings(data_dir=tmp_path, frames=VALUES["frames"]), History(tmp_path)
    store, state = open_store(settings), {"file": str(history.files[0])}

    async def violations():
        await history.audit(run := Run(tmp_path), engine)
        return " ".join(run.violations)

    async with Engine.open(settings, ColourModels(frame_loader(settings))) as engine:
        await engine.add(history.files[0], "a", gallery=GALLERY, metadata=state)
        assert "the video a is {" in await violations()
        assert not await violations() and not await stray_keys(store)
        history.done("b", state)
        assert "the video b is None" in await violations()
        (record,) = [key for key in await store.keys("galleries") if "/videos/" in key]
        await store.delete(record)
        assert "a search shows" in await violations() and await stray_keys(store)


def test_an_orphan_in_a_session_of_its_own_is_found():
    script = """
import asyncio, subprocess
from tests.drills.harness.processes import require_ended
from tests.drills.harness.stage import new_run
async def drill():
    async with new_run() as run:
        subprocess.run(["sh", "-c", "sleep 60 &"], start_new_session=True)
        await require_ended(run, seconds=0.5)
asyncio.run(drill())
"""
    assert "processes were left: ['sleep 60']" in python("-c", script).stdout


async def test_the_memory_cap_kills(tmp_path):
    run, grows = Run(tmp_path), f"input(); kept = b'x' * {64 * MIB}; input()"
    child = await asyncio.create_subprocess_exec(sys.executable, "-c", grows, stdin=subprocess.PIPE)
    with pytest.raises(Stuck):
        async with memory_cap(run, lambda: [psutil.Process(child.pid)], 32 * MIB):
            child.stdin.write(b"\n")
            assert await asyncio.wait_for(child.wait(), 60) == -9
    assert "past the cap" in run.violations[0]

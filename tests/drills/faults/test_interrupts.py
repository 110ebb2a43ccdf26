"""Ctrl-C at seeded moments of each command that works on local data.

`remove`, `drop`, `galleries` and `cluster` are not drilled.
"""

import asyncio
import json
import random
import shutil
import signal
from functools import partial
from pathlib import Path

import psutil
import pytest

from cascade.common.scratch import sweep_scratch
from tests.drills.harness.processes import require_ended
from tests.drills.harness.run import Run, until
from tests.drills.harness.user import User
from tests.support import tiny_qwen
from tests.support.cli import COMMAND

pytestmark = pytest.mark.drill

_MOMENTS = 3
_SLOWEST_SECONDS = 10
# Until it has used this much, Python itself is starting, and none of our code runs.
_START_CPU_SECONDS = 0.1
# `serve` takes Ctrl-C as its normal end, and one that comes as Python exits ends the process by the signal.
_CLEAN = (0, 130, -signal.SIGINT)


async def test_interrupts(run: Run) -> None:
    """Interrupts each command three times, and then runs it to its end on what those runs left."""
    user = User(run, run.folder, tiny_qwen.ENVIRONMENT)
    _abandoned()
    first, *others = user.clips
    rows = [f"{source},make it blue,{target}\n" for source in user.clips for target in others if source != target]
    (run.folder / "queries.csv").write_text("".join(["source,edit,target\n", *rows]))
    (run.folder / "tiny.json").write_text(json.dumps(tiny_qwen.tiny_settings()))
    commands = [
        "index clips",
        f"search --video clips/{first} --edit blue",
        "list",
        "reindex --set frames.embed.size=128",
        "repair",
        f"frames clips/{first} --view novelty",
        "eval queries.csv --videos clips --record answers.jsonl --exhaustive --fresh",
        "replay answers.jsonl",
        "tune answers.jsonl",
        "doctor",
        "index clips --config tiny.json --gallery on-vllm",
        "demo",
        "serve --port 0",
    ]
    for command in commands:
        await _interrupt(user, command)


async def _interrupt(user: User, command: str) -> None:
    run, data, before = user.run, user.folder / "data", user.folder / "before"
    data.mkdir(exist_ok=True)
    shutil.copytree(data, before)
    whole, stops = await _finish(user, command)
    shutil.rmtree(data)
    before.rename(data)
    chance = random.Random(f"{run.seeds[0]} {command}")
    for part in range(_MOMENTS):
        async with user.started(COMMAND, *command.split()) as process:
            await until(partial(_has_begun, psutil.Process(process.pid)), "Python to start")
            await asyncio.sleep(whole * (part + chance.random()) / _MOMENTS)
            if process.poll() is None:
                stops.append(await user.press_ctrl_c(process))
        await _require_clean(user, command, process.returncode)
    await _finish(user, command)
    slowest = max(stops, default=0)
    run.require(stops, f"{command}: no Ctrl-C came in time")
    run.require(slowest < _SLOWEST_SECONDS, f"{command}: Ctrl-C took {slowest:.0f} s")
    run.note(f"{command}: takes {whole:.0f} s; {len(stops)} interrupts ended it within {slowest:.1f} s")


async def _finish(user: User, command: str) -> tuple[float, list[float]]:
    """Runs the command to its end. Returns its seconds and, for `serve`, how long the final Ctrl-C took."""
    if not command.startswith("serve"):
        return await user.do(COMMAND, *command.split()), []
    async with user.started(COMMAND, *command.split()) as process:
        seconds = await user.await_service(process), [await user.press_ctrl_c(process)]
    await _require_clean(user, command, process.returncode)
    return seconds


async def _require_clean(user: User, command: str, status: int) -> None:
    noisy = any(word in user.output for word in ("Traceback", "KeyboardInterrupt", "leaked", "covrage:"))
    user.run.require(status in _CLEAN and not noisy, f"{command}: status {status} after {user.output[-1500:]}")
    await require_ended(user.run)
    # torch keeps a cache of its own there.
    left = [path for path in user.scratch.iterdir() if not path.name.startswith("torchinductor")]
    # A half-written file is hidden until it is whole.
    left += [path for path in user.folder.rglob(".*") if path.is_file() and path.name != ".lock"]
    left += _abandoned()
    user.run.require(not left, f"{command}: files were left: {left[:3]}")


def _abandoned() -> set[Path]:
    """Deletes and returns the socket folders that no process holds."""
    before = set(Path("/tmp").glob("covrage-scratch-*"))
    sweep_scratch("/tmp")
    return {folder for folder in before if not folder.exists()}


def _has_begun(process: psutil.Process) -> bool:
    return process.cpu_times().user >= _START_CPU_SECONDS

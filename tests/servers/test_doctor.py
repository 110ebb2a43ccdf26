"""What the doctor shows while it waits for a server, and what it makes of a reranker's scores."""

import asyncio
import json

import pytest

from cascade.doctor import examine
from cascade.models.checking import meaning
from cascade.models.checking.report import Report
from cascade.models.checking.samples import CAPTIONS, Samples
from cascade.settings import Settings
from tests.support.cli import covrage
from tests.support.model_server import completion
from tests.support.waiting import eventually

SMALL = {stage: {"size": 64} for stage in ("rerank", "verify")}


class Scoring:
    def __init__(self, right, wrong):
        self._right, self._wrong = right, wrong

    async def score(self, text, source, candidates):
        return [self._right if CAPTIONS[clip.clip] == text else self._wrong for clip in candidates]


@pytest.mark.parametrize(
    ("right", "wrong", "ordered", "warned"),
    [(0.9, 0.1, True, False), (0.49, 0.45, True, True), (1, 1, False, True), (0.1, 0.9, False, True)],
)
async def test_scores_that_say_nothing_get_a_warning(right, wrong, ordered, warned):
    report = Report(lambda check: None)
    await meaning.check(Settings(), "reranker", Scoring(right, wrong), Samples(), report)
    order, spread = report.checks
    assert (order.passed, spread.passed, spread.warning, bool(spread.advice)) == (ordered, True, warned, warned)


async def test_each_call_of_a_check_is_reported_before_it_is_made(server, tmp_path):
    steps = []
    settings = Settings(data_dir=tmp_path, frames=SMALL, remote={"reranker": server.role()})
    await examine(settings, ["reranker"], on_progress=lambda *step: steps.append((*step, len(server.bodies))))
    pairs = [(done, sent) for name, done, total, sent in steps if "matching" in name and total == 9]
    assert pairs == list(enumerate(range(len(server.bodies) - 9, len(server.bodies))))
    assert set(range(len(server.bodies))) <= {sent for *_, sent in steps}


async def test_the_command_shows_a_slow_checks_progress_and_the_warning(server, tmp_path):
    settings = {"data_dir": str(tmp_path / "data"), "frames": SMALL, "remote": {"reranker": server.role()}}
    (config := tmp_path / "covrage.json").write_text(json.dumps(settings))
    server.turns = asyncio.Semaphore(7)
    arguments = "doctor", "--role", "reranker", "--json", "--config", config
    running = asyncio.create_task(asyncio.to_thread(covrage, *arguments, check=False))
    await eventually(lambda: len(server.bodies) == 8 or running.done(), seconds=120)
    await asyncio.sleep(1.1)
    server.next = [completion("Yes", tokens=[{"Yes": 0.5, "No": 0.5}])] * 8
    for _ in range(8):
        server.turns.release()
    done = await running
    assert "...   reranker prefers the matching clip: 2 of 9" in done.stderr
    assert "WARN  reranker's scores tell clips apart" in done.stderr
    assert json.loads(done.stdout)["checks"][-1]["warning"] is True

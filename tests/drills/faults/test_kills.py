"""`kill -9` at seeded moments, while four videos are being added, given words, replaced and removed at once."""

import asyncio
import json
import random
import statistics
import sys
from collections.abc import AsyncIterator
from contextlib import suppress
from functools import partial
from typing import Any

import pytest

from cascade.engine import Engine
from cascade.format.frame_loader import frame_loader
from cascade.settings import Settings
from cascade.storage.opening import open_store
from tests.drills.harness.processes import require_ended
from tests.drills.harness.run import Run, Stuck, until
from tests.drills.harness.service import environment
from tests.drills.harness.site import VALUES, Site, open_site
from tests.drills.harness.traffic import HUNG_SECONDS
from tests.drills.harness.writes import GALLERY, History, stray_keys
from tests.gallery.writer import IDS
from tests.support.roles import ColourModels

pytestmark = pytest.mark.drill


@pytest.fixture
async def site(run: Run) -> AsyncIterator[Site]:
    """This profile has no generator, which no write uses and which would slow each start."""
    async with open_site(run, {"profile": "lite"}, clips=4) as opened:
        yield opened


async def test_kill_service(site: Site) -> None:
    """An even seed kills the command, and an odd one every process of the service."""
    run, history, starts, caught = site.run, site.history, [], 0
    for seed in run.seeds:
        writes, seconds = _moment(seed)
        site.writes.seed(seed)
        async with site.load(searchers=1, writers=len(IDS), pause=0):
            await until(partial(_reached, history, history.acknowledged + writes), "writes to be taken")
            await asyncio.sleep(seconds)
            site.traffic.may_break = True
            caught += history.open_writes()
            await site.service.kill(everything=seed % 2 == 1)
        site.traffic.may_break = False
        await require_ended(run)
        starts.append(await site.service.start())
        run.require(await site.searches.all_right(), f"seed {seed}: searches fail after the restart")
        await site.check_whole()
    run.note(f"{_tally(run, history, caught)}; {site.traffic.summary()}")
    run.note(f"a restart took {statistics.median(starts):.0f} s, and at most {max(starts):.0f} s")


async def test_kill_indexer(run: Run) -> None:
    """The indexer is a process that writes through the library, as `covrage index` and `covrage remove` do."""
    values = {"data_dir": str(run.folder / "data"), **{key: VALUES[key] for key in ("frames", "splitting")}}
    settings, history, caught = Settings(**values), History(run.folder), 0
    for seed in run.seeds:
        await _write_until_killed(run, values, history, seed)
        caught += history.open_writes()
        await require_ended(run)
        async with Engine.open(settings, ColourModels(frame_loader(settings))) as engine:
            await history.audit(run, engine)
        left = [*await stray_keys(open_store(settings)), *(run.folder / "tmp").iterdir()]
        run.require(not left, f"seed {seed}: files were left: {left[:3]}")
    run.note(_tally(run, history, caught))


async def _write_until_killed(run: Run, values: dict[str, Any], history: History, seed: int) -> None:
    command = [sys.executable, "-m", "tests.gallery.writer", json.dumps(values), GALLERY, str(seed), *history.files]
    writer = await asyncio.create_subprocess_exec(
        *map(str, command), stdout=asyncio.subprocess.PIPE, env=environment(run.folder / "tmp")
    )

    async def follow() -> None:
        assert writer.stdout
        async for line in writer.stdout:
            event, video, state = json.loads(line)
            getattr(history, event)(video, state)

    following, (writes, seconds) = asyncio.create_task(follow()), _moment(seed)
    try:
        await until(partial(_reached, history, history.acknowledged + writes), "writes to be taken", HUNG_SECONDS)
        await asyncio.sleep(seconds)
        if following.done():
            raise Stuck("the indexer ended by itself")
    finally:
        with suppress(ProcessLookupError):
            writer.kill()
        await asyncio.gather(following, writer.wait())


def _moment(seed: int) -> tuple[int, float]:
    """Chooses when to kill: after how many acknowledged writes, and how many seconds after that."""
    chance = random.Random(seed)
    return chance.randint(4, 12), chance.random() * 0.3


def _reached(history: History, writes: int) -> bool:
    return history.acknowledged >= writes


def _tally(run: Run, history: History, caught: int) -> str:
    run.require(caught, "no kill came during a write")
    return f"{len(run.seeds)} kills cut {caught} writes short, and {history.acknowledged} were acknowledged"

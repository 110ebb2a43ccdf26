"""Half an hour of ordinary use, in which memory must level off."""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator

import pytest

from tests.drills.harness.processes import MIB, memory, memory_cap, require_level, titles
from tests.drills.harness.run import Run
from tests.drills.harness.site import Site, open_site

pytestmark = pytest.mark.drill

_CAP = 1024 * MIB


@pytest.fixture
async def site(run: Run) -> AsyncIterator[Site]:
    """These tiny clips would take hours to fill the usual cache of frames, and that would look like a leak."""
    async with open_site(run, {"store": {"cache_bytes": 4 * MIB}}) as opened:
        yield opened


async def test_soak(site: Site) -> None:
    """Four clients search, and two add, replace and remove videos. The first half fills the caches."""
    run, half = site.run, 60 if site.run.quick else 900
    site.traffic.forget()
    async with memory_cap(run, site.service.processes, _CAP) as samples, site.load(searchers=4, writers=2):
        await asyncio.sleep(half)
        midway = memory(site.service.processes())
        await asyncio.sleep(half)
        grown = _most_grown(site, midway)
    run.note(f"{2 * half} s: {site.traffic.summary()}")
    run.note(f"the most growth in the second half: {', '.join(grown)}")
    require_level(run, samples, parts=6, settled=3)
    await site.check_whole()


def _most_grown(site: Site, before: Counter[int]) -> list[str]:
    """By process id, since Ray changes a process's title with each call."""
    named = titles(site.service.processes())
    names = {it.pid: " ".join(word.rpartition("/")[2] for word in title.split()[:4]) for it, title in named.items()}
    return [f"{names[pid]} {size / MIB:.1f} MiB" for pid, size in (memory(named) - before).most_common(6)]

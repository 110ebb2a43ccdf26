"""Three times the searches that the service can answer."""

import asyncio
import statistics
import time

import numpy as np
import pytest

from tests.drills.harness.processes import MIB, memory_cap, require_level
from tests.drills.harness.run import until
from tests.drills.harness.site import Site

pytestmark = pytest.mark.drill

_FACTOR = 3
_REFUSAL_SECONDS = 1
_CAP = 1024 * MIB


async def test_overload(site: Site) -> None:
    """Measures the saturation rate with a slowed embedder, then sends three times that for two minutes."""
    run, seconds = site.run, 20 if site.run.quick else 120
    with site.strings.switched("slow-embed_query"):
        before, saturation = await _latency(site), await _saturation(site)
        site.traffic.forget()
        async with memory_cap(run, site.service.processes, _CAP) as memory:
            took = await _offer(site, _FACTOR * saturation, seconds)
        answered, refused = len(site.traffic.seconds["right"]) / took, site.traffic.seconds["refused"]
        run.note(f"saturation at {saturation:.1f}/s; {_FACTOR} times that for {seconds} s: {site.traffic.summary()}")
        run.note(f"{answered:.1f} right answers a second; the last came {took - seconds:.1f} s after the load ended")
        run.require(answered >= 0.7 * saturation, "overload cost more than 30% of the answers")
        _check_refusals(site, refused)
        # The first quarter fills the queues.
        require_level(run, memory, parts=4, settled=1)
        await until(site.searches.all_right, "full answers after the overload")
        after = await _latency(site)
    run.note(f"a lone search took {before * 1000:.0f} ms before, and {after * 1000:.0f} ms after")
    run.require(after < 2 * before, "searches stay slow after the overload")
    await site.check_whole()


async def _latency(site: Site) -> float:
    site.traffic.forget()
    for _ in range(9):
        site.run.require(await site.searches.one(), "a lone search failed")
    return statistics.median(site.traffic.seconds["right"])


async def _saturation(site: Site, seconds: float = 6) -> float:
    """Returns the rate of answers while clients are always waiting."""
    async with site.load(searchers=12, writers=0, pause=0):
        await asyncio.sleep(2)
        site.traffic.forget()
        await asyncio.sleep(seconds)
        return len(site.traffic.seconds["right"]) / seconds


async def _offer(site: Site, rate: float, seconds: float) -> float:
    """Sends searches at a fixed rate without waiting for answers. Returns the seconds until the last answer."""
    began = time.monotonic()
    async with asyncio.TaskGroup() as searches:
        for number in range(round(rate * seconds)):
            await asyncio.sleep(began + number / rate - time.monotonic())
            searches.create_task(site.searches.one())
    return time.monotonic() - began


def _check_refusals(site: Site, seconds: list[float]) -> None:
    site.run.require(seconds, "nothing was refused")
    median, slow = np.percentile(seconds or [0], [50, 99])
    site.run.note(f"a refusal took {median * 1000:.0f} ms, and {slow * 1000:.0f} ms at the 99th percentile")
    site.run.require(slow < _REFUSAL_SECONDS, f"refusals took more than {_REFUSAL_SECONDS} s")

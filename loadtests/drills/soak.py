"""Half an hour of ordinary use, in which memory must level off."""

import asyncio
from collections import Counter

import numpy as np

from loadtests.drills.processes import MIB, memory, memory_cap, titles
from loadtests.drills.site import Site

_PARTS = 6
_LEVEL = 0.02
_CAP = 1024 * MIB


async def soak(site: Site) -> None:
    """Four clients search, and two add, replace and remove videos. The first half fills the caches."""
    run, half = site.run, 60 if site.run.quick else 900
    site.traffic.forget()
    async with memory_cap(run, site.service.processes, _CAP) as samples, site.load(searchers=4, writers=2):
        await asyncio.sleep(half)
        midway = _by_title(site)
        await asyncio.sleep(half)
        grown = (_by_title(site) - midway).most_common(3)
    parts = [float(np.median(part)) / MIB for part in np.array_split(samples, _PARTS)]
    run.note(f"{2 * half} s: {site.traffic.summary()}")
    run.note(f"memory by sixth: {', '.join(f'{size:.0f}' for size in parts)} MiB")
    run.note(f"the most growth in the second half: {', '.join(f'{name} {size // MIB} MiB' for name, size in grown)}")
    run.require(parts[-1] <= parts[_PARTS // 2] * (1 + _LEVEL), f"memory grew by more than {_LEVEL:.0%}")
    await site.check_whole()


def _by_title(site: Site) -> Counter[str]:
    named = titles(site.service.processes())
    sizes, found = memory(named), Counter[str]()
    for process, title in named.items():
        found[" ".join(word.rpartition("/")[2] for word in title.split()[:3])] += sizes[process.pid]
    return found

"""Model calls a query on the three simulated mixes, through the real service.

The counts follow from the routing, and caches are cold. The paper's counts are about twice what one pass needs at its
rates, so it seems to run both passes for every query. We run the second only after a late description.
"""

import asyncio
from itertools import islice

from benchmarks.service.simulation import Simulation, search, simulation
from benchmarks.support.figures import Figures
from loadtests.mixes import MIXES
from loadtests.report import Routing
from loadtests.workload import scripted

TARGETS = {"webvid": 42, "dense": 38, "covr-r": 18}
# Every recorded run gave 40.3, 35.3 and 17.4.
CEILINGS = {"webvid": 42.4, "dense": 37.1, "covr-r": 18.3}
QUERIES = 150


async def route(service: Simulation, mix: str) -> Routing:
    """Sends one query at a time to idle replicas, where the most work is done ahead. Zero costs keep it short."""
    async with service.connect() as http:
        return Routing.of([await search(http, query.edit) for query in islice(scripted(mix, 0), QUERIES)])


def measure(service: Simulation, figures: Figures) -> None:
    for name, mix in MIXES.items():
        routing = asyncio.run(route(service, name))
        # The routes are scripted. Unless they are the paper's, the count of calls means nothing.
        for taken in ("bypassed", "expanded", "described", "verified"):
            paper = 100 * getattr(mix, taken)
            figures.add(f"{name}: {taken}", 100 * routing.shares[taken], "%", floor=paper - 3, ceiling=paper + 3)
        pages = mix.extra_pages
        figures.add(f"{name}: extra pages", routing.extra_pages, floor=pages - 0.5, ceiling=pages + 0.5)
        calls = sum(routing.calls.values())
        figures.add(
            f"{name}: model calls a query (the paper: {mix.paper_calls})",
            calls,
            at_most=TARGETS[name],
            ceiling=CEILINGS[name],
        )


def main() -> None:
    figures = Figures()
    with simulation(rerankers=4) as service:
        measure(service, figures)
    figures.exit_if_regressed()


if __name__ == "__main__":
    main()

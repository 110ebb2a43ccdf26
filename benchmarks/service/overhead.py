"""Our overhead on a search, over that of an empty Ray Serve application with the same hops, on the same cluster.

Searches go by id, one at a time. Our overhead is the client's wait, less the time in which any simulated model was at
work, and less Milvus Lite. The `deepest` route is two full passes, a late description and verdicts.

Most of the overhead is Ray Serve routing, serialising and sending calls. To keep it down, a round's pages go to a
replica in one call, each replica has one event loop, and calls are gRPC streams. Plain gRPC calls are some 10 ms
quicker, but do not tell the caller when a replica has taken one, which the handling of lost replicas needs. Slowing
Ray's control loop and metrics gains nothing.
"""

import asyncio
import secrets
import time
from collections import defaultdict
from collections.abc import Callable
from itertools import count, islice
from statistics import median

import httpx
import numpy as np
from numpy.typing import NDArray
from prometheus_client.parser import text_string_to_metric_families

from benchmarks.service.simulation import Simulation, search, simulation
from benchmarks.support.figures import Figures
from loadtests.scripts import Script, script
from loadtests.simulated import CALL_SECONDS
from tests.support.waiting import until

RERANKERS, TARGET = 4, 1.3
# Recorded runs gave 0.98 to 1.14, and 0.43 to 0.50.
CEILINGS = {"shallow": 1.3, "deepest": 0.57}
ROUTES: dict[str, tuple[Callable[[Script], bool], int]] = {
    "shallow": (lambda s: not (s.bypassed or s.extra_pages or s.early), 60),
    "deepest": (lambda s: s.extra_pages == 9 and s.late and s.verified, 7),
}
"""For each route, a test of whether a script takes it, and how many searches to send."""
EMPTY = {
    "name": "empty",
    "route_prefix": "/empty",
    "import_path": "benchmarks.service.empty_app:build",
    "args": {"models": RERANKERS},
}


def stretches(work: NDArray[np.float64], start: float, end: float) -> list[tuple[float, int]]:
    """Merges overlapping model calls. Returns each stretch's length, and how many calls began it together."""
    found: list[tuple[float, float, int]] = []
    for began, ended in sorted(np.clip(work[:, :2], start, end).tolist()):
        if found and began <= found[-1][1] and ended > began:
            first, last, calls = found.pop()
            found.append((first, max(last, ended), calls + (began - first < CALL_SECONDS)))
        elif ended > began:
            found.append((began, ended, 1))
    return [(last - first, calls) for first, last, calls in found]


async def take_turns(service: Simulation, scripts: list[Script]) -> dict[str, float]:
    """Returns median seconds. After each search, the empty application repeats the hops that it waited for."""
    seconds, run = defaultdict(list), secrets.token_hex(4)
    async with service.connect() as http:
        for query in scripts:
            start = time.monotonic()
            trace = await search(http, query.edit(run))
            end = time.monotonic()
            worked = stretches(service.work(), start, end)
            seconds["client"].append(end - start)
            seconds["not in a model"].append(end - start - sum(length for length, _ in worked))
            seconds["search"].append(trace.seconds["search"])
            # The first round stands for the call to the gallery.
            rounds = [1, *(calls for _, calls in worked)]
            for grpc in (False, True):
                start = time.monotonic()
                (await http.post("/empty", json={"rounds": rounds, "grpc": grpc})).raise_for_status()
                seconds["empty, on gRPC" if grpc else "empty"].append(time.monotonic() - start)
    return {what: median(times) for what, times in seconds.items()}


def _milvus_totals(metrics: str) -> NDArray[np.float64]:
    samples = [sample for family in text_string_to_metric_families(metrics) for sample in family.samples]
    nearest = [sample for sample in samples if sample.labels.get("method") == "nearest"]
    names = "ray_covrage_call_seconds_sum", "ray_covrage_call_seconds_count"
    return np.array([sum(sample.value for sample in nearest if sample.name == name) for name in names])


def main() -> None:
    figures = Figures()
    with simulation(RERANKERS) as service:
        service.resize(RERANKERS, beside=[EMPTY])
        with httpx.Client(base_url=service.url, timeout=60, trust_env=False) as http:
            until(lambda: http.post("/empty", json={"rounds": [16] * 8, "grpc": True}).is_success)
            http.post("/empty", json={"rounds": [16] * 8, "grpc": False}).raise_for_status()
        for name, (takes_it, queries) in ROUTES.items():
            scripts = list(islice(filter(takes_it, (script("dense", number) for number in count())), queries))
            before = _milvus_totals(service.metrics())
            medians = asyncio.run(take_turns(service, scripts))
            seconds, calls = _milvus_totals(service.metrics()) - before
            # Metrics give only a mean, which a few slow searches would raise in our favour.
            milvus = min(seconds / calls, medians["search"])
            own = medians["not in a model"] - milvus
            figures.add(f"{name}: at the client", 1000 * medians["client"], "ms")
            figures.add(f"{name}: in Milvus Lite", 1000 * milvus, "ms")
            figures.add(f"{name}: our overhead", 1000 * own, "ms")
            for empty, target, ceiling in (("empty", TARGET, CEILINGS[name]), ("empty, on gRPC", None, None)):
                figures.add(f"{name}: {empty}", 1000 * medians[empty], "ms")
                figures.add(
                    f"{name}: our overhead over that", own / medians[empty], "x", at_most=target, ceiling=ceiling
                )
    figures.exit_if_regressed()


if __name__ == "__main__":
    main()

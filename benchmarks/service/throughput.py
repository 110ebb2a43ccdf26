"""Saturated throughput with 1, 2 and 4 simulated reranker replicas, and the capacity planner's forecast of it.

The queries are of the dense mix, and caches are cold. Only the planner's count of rerankers is checked, since the other
roles need no second replica at these rates.
"""

import asyncio
import secrets
import time
from itertools import count

import psutil

from benchmarks.service.simulation import Simulation, search, simulation
from benchmarks.support.figures import Figures
from loadtests.capacity import Need, Usage, calls_of_mix, needs, replica_costs
from loadtests.scripts import script
from loadtests.simulated import GENERATIONS_AT_ONCE

SCALE = 2.0
"""The factor on all simulated costs. At 1, two cores cannot carry the calls of four replicas."""
CLIENTS_A_REPLICA = 7
WARM_SECONDS, SECONDS = 4, 14
UTILISATION = 0.7
# Two runs of one configuration differ by about this much.
NOISE = 0.02
# Recorded runs were within 1% of linear, of the forecast, and of a page at a time.
FLOOR, CEILING = 89, 112


async def saturate(service: Simulation, replicas: int) -> tuple[float, float]:
    """Returns the queries a second, and the share of the machine's CPU in use.

    Queries differ twentyfold in size, so a short count of them is noisy. This counts the pairs that were scored, takes
    off the share that the answered queries did not need, and divides by the mix's mean.
    """
    scripts, run = (script("dense", number, SCALE) for number in count()), secrets.token_hex(4)
    needed = started = 0

    async def client() -> None:
        nonlocal needed, started
        for query in scripts:
            trace = await search(http, query.edit(run))
            needed, started = needed + query.pairs, started + trace.calls["rerank"]

    async with service.connect() as http, asyncio.TaskGroup() as group:
        clients = [group.create_task(client()) for _ in range(CLIENTS_A_REPLICA * replicas)]
        await asyncio.sleep(WARM_SECONDS * SCALE)
        start, _ = time.monotonic(), psutil.cpu_percent()
        await asyncio.sleep(SECONDS)
        end, cpu = time.monotonic(), psutil.cpu_percent()
        await asyncio.sleep(0.5)
        for task in clients:
            task.cancel()
    pairs = sum(pairs for _, ended, pairs in service.work() if start <= ended < end)
    return pairs / (end - start) * needed / started / calls_of_mix("dense")["rerank"], cpu


def _saturated(service: Simulation, figures: Figures, replicas: int, *, lookahead: bool = True) -> float:
    service.resize(replicas, lookahead=lookahead)
    rate, cpu = asyncio.run(saturate(service, replicas))
    figures.add(f"replicas: {replicas}{'' if lookahead else ', page at a time'} (CPU {cpu:.0f}%)", rate, "/s")
    return rate


def _check_plan(service: Simulation, figures: Figures, planned: dict[str, Need]) -> None:
    """Locust sends the highest rate for which the planner asks for four rerankers."""
    rate = 4 * UTILISATION * planned["reranker"].rate
    replicas = {role: need.replicas(rate, UTILISATION) for role, need in planned.items()}
    if replicas != {"embedder": 1, "reranker": 4, "generator": 1}:
        raise RuntimeError(f"the plan is {replicas}, which is not what runs")
    report, _ = service.steady(rate, 20, SCALE)
    (part,) = report.parts
    figures.add(f"planned for {rate:.2f}/s: p95", part.latency.p95 if part.latency else float("inf"), "s")
    figures.add(
        "planned: refused, degraded or failed", part.sent * (part.refused + part.degraded) + part.failed, ceiling=0
    )


def measure(service: Simulation, figures: Figures) -> None:
    before = Usage.read(service.metrics())
    rates = {1: _saturated(service, figures, 1)}
    seconds = Usage.read(service.metrics()).since(before).call_seconds()
    for role, cost in seconds.items():
        figures.add(f"measured cost of a call: {role}", 1000 * cost, "ms")
    planned = needs(calls_of_mix("dense"), replica_costs(seconds, GENERATIONS_AT_ONCE))
    for replicas in (2, 4):
        rates[replicas] = rate = _saturated(service, figures, replicas)
        figures.add(f"replicas: {replicas}, of linear", 100 * rate / rates[1] / replicas, "%", at_least=85, floor=FLOOR)
        share = 100 * rate / (replicas * planned["reranker"].rate)
        figures.add(
            f"replicas: {replicas}, of the forecast", share, "%", at_least=85, at_most=115, floor=FLOOR, ceiling=CEILING
        )
    _check_plan(service, figures, planned)
    plain = _saturated(service, figures, 4, lookahead=False)
    figures.add("working ahead, against page at a time", rates[4] / plain, "x", at_least=1 - NOISE, floor=FLOOR / 100)


def main() -> None:
    figures = Figures()
    with simulation(rerankers=1) as service:
        measure(service, figures)
    figures.exit_if_regressed()


if __name__ == "__main__":
    main()

"""A running service with its two galleries, and the checks that follow every fault.

During a fault, two clients search a fixed gallery through every stage, and two add, replace and remove videos in
another. These are violations: an answer that differs from the one before the fault and is not marked degraded, or is
marked but has other clips; a request that hangs, or fails with anything but 429 or 503 and `Retry-After`; a video whose
list entry, count, search hit, vector, frames and file hash are not all of the last acknowledged write or a later one; a
process, temporary folder, claim or unused folder that is left; and searches or writes that do not work again.
"""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import asynccontextmanager
from functools import partial
from pathlib import Path
from typing import Any

import httpx
import psutil

from cascade.settings.layers import merge
from cascade.storage.opening import open_store
from covrage.client import AsyncClient
from tests.drills.harness.processes import require_ended
from tests.drills.harness.run import Run, remaining, until
from tests.drills.harness.searches import Searches
from tests.drills.harness.service import Service
from tests.drills.harness.traffic import HUNG_SECONDS, Traffic
from tests.drills.harness.writes import History, Writes, stray_keys
from tests.gallery.writer import IDS
from tests.service.puppets import Strings

_SMALL = {"size": 64, "budget": 4}
VALUES: dict[str, Any] = {
    "profile": "paper",
    "frames": {"embed": _SMALL, "rerank": _SMALL, "describe": _SMALL, "verify": _SMALL, "probe": {"size": 64}},
    "splitting": {"overlap_seconds": 0},
    # Every search crosses every stage, and no cache answers for a model.
    "gates": {"rerank": "always", "expand": "always", "verify": "always", "cluster_size": 2},
    "service": {"family": "tests.service.puppets", "health_seconds": 1, "cache_bytes": 0},
    "decoding": {"cache_bytes": 0},
    # The defaults allow for slow models and far servers, which would make each drill wait for minutes.
    "retries": {"count": 1, "call_seconds": 10},
    "qwen": {"health_seconds": 4},
    "store": {"seconds": 3},
    "milvus": {"seconds": 3},
}


class Site:
    def __init__(self, run: Run, service: Service, traffic: Traffic, clips: int) -> None:
        self.run, self.service, self.traffic = run, service, traffic
        self.strings = Strings(run.folder)
        self.history = History(run.folder)
        self.searches, self.writes = Searches(traffic, run.folder, clips), Writes(traffic, self.history)

    @asynccontextmanager
    async def fault(self, name: str) -> AsyncIterator[None]:
        """The `with` block causes a fault and ends it, while two searches and two writes are kept under way."""
        self.traffic.forget()
        async with self.load(searchers=2, writers=2):
            await until(lambda: self.traffic.seconds["right"] and self.traffic.seconds["written"], "the load to begin")
            yield
            seconds = await until(self.searches.all_right, f"full answers after {name}")
        self.traffic.may_break = False
        self.run.note(f"{name}: {self.traffic.summary()}; right again after {seconds:.1f} s")
        await self.check_whole()

    @asynccontextmanager
    async def load(self, *, searchers: int, writers: int, pause: float = 0.1) -> AsyncIterator[None]:
        """Each client sends one request after another. At the end, those under way are waited for."""
        ended = False

        async def repeat(request: Callable[[], Awaitable[bool]]) -> None:
            while not ended:
                await asyncio.sleep(pause if await request() else 0.3)

        running = [asyncio.create_task(repeat(self.searches.one)) for _ in range(searchers)]
        running += [asyncio.create_task(repeat(partial(self.writes.any, video))) for video in IDS[:writers]]
        try:
            yield
        finally:
            ended = True
            await asyncio.gather(*running)

    async def check_whole(self) -> None:
        """Checks that no acknowledged write is lost, that writing works, and that no files are left over."""
        await until(partial(self.traffic.send, "GET", "/readyz", [200]), "readiness")
        async with AsyncClient(self.service.url, timeout=HUNG_SECONDS) as client:
            await self.history.audit(self.run, client, colours=self.service.settings.service.family is not None)
        left = await remaining(self._leftovers)
        self.run.require(not left, f"files were left: {left[:3]}")

    async def require_replaced(self, deployment: str, old: list[psutil.Process]) -> None:
        await require_ended(self.run, old)
        await until(lambda: len(self.service.replicas(deployment)) == 1, f"one new replica of the {deployment}")

    async def require_outage(self) -> None:
        await until(lambda: len(self.traffic.seconds["refused"]) >= 8, "requests to be refused")
        ready = await self.traffic.send("GET", "/readyz", [200])
        self.run.require(not ready, "the service calls itself ready during the outage")
        self.run.require(await self.traffic.send("GET", "/healthz", [200]), "the service does not call itself alive")

    async def _leftovers(self) -> list[str]:
        # The service tidies up as it is used.
        await until(partial(self.writes.change, IDS[-1], self.history.files[0]), "a write to be taken")
        return [*self.service.request_files(), *await stray_keys(open_store(self.service.settings))]


@asynccontextmanager
async def open_site(
    run: Run,
    values: Mapping[str, Any] = {},
    *,
    env: Mapping[str, str] = {},
    disk: Path | None = None,
    clips: int = 12,
    hung_seconds: float = HUNG_SECONDS,
) -> AsyncIterator[Site]:
    """`values` are settings on top of `VALUES`. `disk` takes the data and the temporary files."""
    service = Service(run, merge(VALUES, dict(values)), {**Strings(run.folder).env, **env}, disk or run.folder)
    unlimited = httpx.Limits(max_connections=None)
    async with httpx.AsyncClient(base_url=service.url, timeout=None, limits=unlimited, trust_env=False) as http:
        site = Site(run, service, Traffic(run, http, hung_seconds), clips)
        try:
            run.note(f"the service started in {await service.start():.0f} s")
            await site.searches.prepare()
            await until(partial(site.writes.change, IDS[-1], site.history.files[0]), "the first write")
            yield site
        finally:
            await service.stop()

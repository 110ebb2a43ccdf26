"""Jobs on Ray: the import rate with 1, 2 and 4 simulated embedders, and searches during each kind of job.

python -m benchmarks.service.job_service [rates] [searches]

The jobs work in a gallery of 20,000 videos while one client searches another, and all share the machine's cores.
"""

import asyncio
import itertools
import secrets
import sys
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from benchmarks.service.slow_imports import SLOW, SLOW_SECONDS
from benchmarks.support.figures import Figures
from benchmarks.support.filling import write_videos
from benchmarks.support.synthetic import on_a_server
from cascade.format.layout import Generation, Manifest, manifest_key
from cascade.format.record_store import RecordStore
from cascade.jobs.messages import ImportSource
from cascade.settings import Settings
from cascade.storage.opening import open_store
from covrage.client import AsyncClient
from loadtests.scripts import script
from loadtests.workload import SOURCE, fill_gallery, noise_clip
from serve.deployments.plan import deployment_names, serve_config
from serve.local.claims import free_port
from tests.support.ray_cluster import ray_cluster
from tests.support.waiting import until

SEARCHED, LARGE, VIDEOS, FILES = "searched", "large", 20_000, 400
WARM_SECONDS, SECONDS = 4, 20
SLOWER = 1.5
# In recorded runs, searches during a job took 1.14 to 1.75 times as long, and imports scaled at 100% of linear.
SLOWER_CEILING, LINEAR_FLOOR = 2.4, 90
_VIEW = {"selection": "even", "size": 64, "budget": 4}


@dataclass
class Service:
    cluster: Any
    settings: Settings
    port: int

    def resize(self, embedders: int, ingestion: dict[str, int]) -> None:
        sizes: dict[str, Any] = {name: {"max_replicas": 1} for name in deployment_names(self.settings)}
        sizes |= {"embedder": {"min_replicas": embedders, "max_replicas": embedders}, "ingestion": ingestion}
        sizes["family"] = "benchmarks.service.slow_imports"
        values = self.settings.model_dump(exclude_unset=True) | {"service": sizes}
        self.cluster.deploy(serve_config(Settings.model_validate(values), "127.0.0.1", self.port))
        until(lambda: len(self.cluster.replicas("embedder")) == embedders)

    def client(self) -> AsyncClient:
        return AsyncClient(f"http://127.0.0.1:{self.port}", timeout=120, retries=10)

    def source(self, prefix: str) -> list[ImportSource]:
        return [ImportSource(url=str(self.settings.data_dir / "footage"), id=prefix)]


async def _rate(service: Service, gallery: str) -> tuple[float, float]:
    """Returns the videos that become searchable in a second, and the share of the machine's CPU in use."""
    async with service.client() as client:
        job = await client.start_import(service.source(SLOW), gallery=gallery, link=True)
        while not (await client.import_status(job.id)).succeeded:
            await asyncio.sleep(0.5)
        await asyncio.sleep(WARM_SECONDS)
        times, counts, _ = [], [], psutil.cpu_percent()
        for _ in range(SECONDS):
            counts.append((await client.gallery(gallery)).videos)
            times.append(time.monotonic())
            await asyncio.sleep(1)
        cpu, status = psutil.cpu_percent(), await client.cancel_import(job.id)
    if status.failed or status.state == "done":
        raise RuntimeError(f"the import did not run throughout: {status}")
    return float(np.polyfit(np.subtract(times, times[0]), counts, 1)[0]), cpu


def rates(service: Service, figures: Figures) -> None:
    found = {}
    for embedders in (1, 2, 4):
        service.resize(embedders, {"min_replicas": 2, "max_replicas": 2, "concurrency": 10})
        found[embedders], cpu = asyncio.run(_rate(service, f"rate{embedders}"))
        figures.add(
            f"import, embedders: {embedders} at {SLOW_SECONDS} s a clip (CPU {cpu:.0f}%)", found[embedders], "/s"
        )
    for embedders in (2, 4):
        share = 100 * found[embedders] / found[1] / embedders
        figures.add(f"import, embedders: {embedders}, of linear", share, "%", at_least=85, floor=LINEAR_FLOOR)


async def _p95(client: AsyncClient, over: Callable[[], Awaitable[bool]]) -> tuple[dict[str, float], int]:
    """Two kinds of search take turns: one that only embeds and asks Milvus, and one that reranks a page."""
    scripts = (script("dense", number) for number in itertools.count())
    one_page = next(it for it in scripts if it.pairs and not (it.extra_pages or it.early or it.late))
    seconds, end = dict[Any, list[float]]({"fast": [], "paper": []}), time.monotonic() + SECONDS
    while time.monotonic() < end and not (seconds["fast"] and await over()):
        for policy, taken in seconds.items():
            began, edit = time.monotonic(), one_page.edit(secrets.token_hex(4))
            if (await client.search(edit, video_id=SOURCE, gallery=SEARCHED, policy=policy)).trace.degraded:
                raise RuntimeError("a search was degraded")
            taken.append(time.monotonic() - began)
    return {policy: 1000 * float(np.percentile(it, 95)) for policy, it in seconds.items()}, len(seconds["fast"])


async def _searches(service: Service, figures: Figures) -> None:
    folder, store = service.settings.data_dir, open_store(service.settings)
    async with service.client() as client:
        await fill_gallery(client, SEARCHED, folder)
        large = Generation(gallery=LARGE, recipe=(await RecordStore(store).current(SEARCHED)).recipe)
        write_videos(folder / "store", large, range(VIDEOS), noise_clip(folder, "original"))
        await store.put(manifest_key(LARGE), Manifest(current=large).encode())
        idle, count = await _p95(client, lambda: asyncio.sleep(0, False))
        for policy, value in idle.items():
            figures.add(f"idle: p95 of {count} searches, {policy}", value, "ms")
        kinds: tuple[Any, ...] = ("repair", "import", "reindex", "drop")
        for kind in kinds:
            starting = client.start_import(service.source("new"), gallery=LARGE) if kind == "import" else None
            job = (await (starting or client.start_job(kind, LARGE))).id

            async def over(job: str = job) -> bool:
                return (await client.job(job, gallery=LARGE)).finished

            during, count = await _p95(client, over)
            status = await client.job(job, gallery=LARGE)
            if status.failed or status.paused or status.error or not status.done:
                raise RuntimeError(f"the {kind} was not at work: {status}")
            for policy, value in during.items():
                name = f"{kind} ({status.done:,} videos): p95 of {count}, {policy}, {value:.0f} ms"
                figures.add(name, value / idle[policy], "x", at_most=SLOWER, ceiling=SLOWER_CEILING)
            await (
                client.repair(LARGE)
                if kind == "repair" and not status.finished
                else client.cancel_job(job, gallery=LARGE)
            )


def searches(service: Service, figures: Figures) -> None:
    service.resize(1, {"max_replicas": 1})
    asyncio.run(_searches(service, figures))


def main() -> None:
    figures = Figures()
    with on_a_server() as base, ray_cluster() as cluster:
        (footage := Path(base.data_dir, "footage")).mkdir()
        for number in range(FILES):
            noise_clip(footage, str(number))
        values = {"profile": "lite", "frames": dict.fromkeys(("embed", "rerank"), _VIEW)}
        values |= {"api": {"fetch_from": [str(footage)]}}
        settings = Settings.model_validate(base.model_dump(exclude_unset=True) | values)
        service = Service(cluster, settings, free_port("127.0.0.1", 0))
        for part in (searches, rates):
            if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
                part(service, figures)
    figures.exit_if_regressed()


if __name__ == "__main__":
    main()

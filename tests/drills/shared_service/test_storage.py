"""Milvus or the store goes away, or loses its data."""

import asyncio
import shutil
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import Any

import psutil

from covrage.client import AsyncClient
from tests.drills.harness.run import Run, Stuck, until
from tests.drills.harness.site import Site, open_site
from tests.drills.shared_service.test_models import frozen
from tests.support.milvus_server import milvus_server, why_unavailable
from tests.support.s3 import s3_server


@dataclass(frozen=True)
class Servers:
    site: Site
    milvus: Any
    s3: Any


@asynccontextmanager
async def on_servers(run: Run) -> AsyncIterator[Servers]:
    if reason := why_unavailable():
        raise Stuck(reason)
    with milvus_server(run.folder / "milvus") as milvus, s3_server() as s3:
        async with open_site(run, {"milvus": {"uri": milvus.uri}, "store": s3.store_settings()}) as site:
            yield Servers(site, milvus, s3)


async def restart_milvus(servers: Servers) -> None:
    """Stops a Milvus server, and starts it again."""
    async with servers.site.fault("Milvus restarted"):
        await asyncio.to_thread(servers.milvus.stop)
        await _require_outage(servers.site)
        await asyncio.to_thread(servers.milvus.start)


async def bucket(servers: Servers) -> None:
    """Freezes the S3 server, so that it takes connections and never answers."""
    async with servers.site.fault("the bucket silent"):
        with frozen(psutil.Process(servers.s3.pid)):
            await _require_outage(servers.site)


async def store(site: Site) -> None:
    """Moves the store's folder away, and back."""
    folder = site.service.settings.data_dir / "store"
    async with site.fault("the store's folder away"):
        away = folder.rename(folder.with_name("away"))
        try:
            await _require_outage(site)
        finally:
            away.rename(folder)


async def repair(site: Site) -> None:
    """Deletes Milvus Lite's data while the service is stopped, and repairs through the service."""
    run = site.run
    await site.service.stop()
    shutil.rmtree(site.service.settings.data_dir / "milvus")
    await site.service.start()
    site.traffic.forget()
    run.require(not await site.searches.one(), "a search was answered without Milvus's data")
    run.require(any("covrage repair" in cause for cause in site.traffic.causes), "no refusal names `covrage repair`")
    async with AsyncClient(site.service.url) as client:
        galleries = await client.galleries()
        run.require(galleries and all(gallery.error for gallery in galleries), f"the list hides the loss: {galleries}")
        site.strings.forget()
        reports = [await client.repair(gallery.name) for gallery in galleries]
    run.require(not site.strings.calls(), f"repair called a model: {site.strings.calls()}")
    run.require(all(report.restored == report.videos for report in reports), f"repair left videos out: {reports}")
    run.require(await site.searches.all_right(), "searches fail after the repair")
    run.require(site.strings.calls(), "model calls are not being counted")
    run.note(f"{sum(report.restored for report in reports)} videos restored in {len(reports)} galleries")
    await site.check_whole()


async def _require_outage(site: Site) -> None:
    await until(lambda: len(site.traffic.seconds["refused"]) >= 8, "requests to be refused")
    ready = await site.traffic.send("GET", "/readyz", [200])
    site.run.require(not ready, "the service calls itself ready during the outage")
    site.run.require(await site.traffic.send("GET", "/healthz", [200]), "the service does not call itself alive")

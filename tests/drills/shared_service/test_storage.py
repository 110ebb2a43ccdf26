"""The store's folder goes away, or Milvus Lite loses its data."""

import shutil

import pytest

from covrage.client import AsyncClient
from tests.drills.harness.site import Site

pytestmark = pytest.mark.drill


async def test_store(site: Site) -> None:
    """Moves the store's folder away, and back."""
    folder = site.service.settings.data_dir / "store"
    async with site.fault("the store's folder away"):
        away = folder.rename(folder.with_name("away"))
        try:
            await site.require_outage()
        finally:
            away.rename(folder)


async def test_repair(site: Site) -> None:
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

"""A Milvus server or an S3 server goes away."""

import asyncio
from collections.abc import AsyncIterator
from dataclasses import dataclass
from typing import Any

import psutil
import pytest

from tests.drills.harness.processes import frozen
from tests.drills.harness.run import Run, Stuck
from tests.drills.harness.site import Site, open_site
from tests.support.milvus_server import milvus_server, why_unavailable
from tests.support.s3 import s3_server

pytestmark = pytest.mark.drill


@dataclass(frozen=True)
class Servers:
    site: Site
    milvus: Any
    s3: Any


@pytest.fixture(scope="module")
async def servers(module_run: Run) -> AsyncIterator[Servers]:
    if reason := why_unavailable():
        raise Stuck(reason)
    with milvus_server(module_run.folder / "milvus") as milvus, s3_server() as s3:
        async with open_site(module_run, {"milvus": {"uri": milvus.uri}, "store": s3.store_settings()}) as site:
            yield Servers(site, milvus, s3)


async def test_milvus(servers: Servers) -> None:
    """Stops a Milvus server, and starts it again."""
    async with servers.site.fault("Milvus restarted"):
        await asyncio.to_thread(servers.milvus.stop)
        await servers.site.require_outage()
        await asyncio.to_thread(servers.milvus.start)


async def test_bucket(servers: Servers) -> None:
    """Freezes the S3 server, so that it takes connections and never answers."""
    async with servers.site.fault("the bucket silent"):
        with frozen(psutil.Process(servers.s3.pid)):
            await servers.site.require_outage()

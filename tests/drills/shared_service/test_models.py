"""Replicas die, and models hang."""

import pytest

from cascade.settings.profiles import ROLES
from serve.deployments.plan import deployment_names
from tests.drills.harness.processes import frozen
from tests.drills.harness.run import until
from tests.drills.harness.site import Site

pytestmark = pytest.mark.drill


async def test_replicas(site: Site) -> None:
    """Kills the only replica of each deployment."""
    # The short form leaves out the deployments that tests/service already kills.
    running = [name for name in deployment_names(site.service.settings) if name != "transcriber"]
    for name in ("api", "generator") if site.run.quick else running:
        (replica,) = site.service.replicas(name)
        children = replica.children(recursive=True)
        async with site.fault(f"the {name} killed"):
            site.traffic.may_break = name == "api"
            replica.kill()
        await site.require_replaced(name, [replica, *children])


async def test_hang(site: Site) -> None:
    """Hangs each model, and then one that still calls itself healthy."""
    for name in ROLES:
        (replica,) = site.service.replicas(name)
        with site.strings.switched(f"hang-{replica.pid}"):
            async with site.fault(f"the {name} hung"):
                pass
        await site.require_replaced(name, [replica])

    async with site.fault("the reranker silent but healthy, until degraded"):
        with site.strings.switched("hold-score"):
            await until(lambda: site.traffic.seconds["degraded"], "a degraded answer")


async def test_freeze(site: Site) -> None:
    """Stops a replica's whole process, so that it cannot even notice its own hang."""
    (replica,) = site.service.replicas("reranker")
    async with site.fault("the reranker frozen, until degraded"):
        with frozen(replica):
            await until(lambda: site.traffic.seconds["degraded"], "a degraded answer")
    for name in ("cascade", "gallery"):
        (replica,) = site.service.replicas(name)
        children = replica.children(recursive=True)
        async with site.fault(f"the {name} frozen for good"):
            replica.suspend()
        await site.require_replaced(name, [replica, *children])

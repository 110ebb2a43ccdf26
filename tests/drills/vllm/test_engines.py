"""The vLLM engine inside a replica dies."""

from collections.abc import AsyncIterator

import pytest

from cascade.settings.layers import merge
from cascade.settings.profiles import ROLES
from tests.drills.harness.processes import titles
from tests.drills.harness.run import Run
from tests.drills.harness.site import Site, open_site
from tests.support import tiny_qwen

pytestmark = pytest.mark.drill


@pytest.fixture
async def site(run: Run) -> AsyncIterator[Site]:
    values = {
        # Batching changes a sampled description, so that no answer would be the right one.
        "gates": {"describe": "off"},
        "service": {"family": None, "replacement_seconds": 90},
        "retries": {"call_seconds": 90},
        "qwen": {"health_seconds": 60},
    }
    settings = merge(tiny_qwen.tiny_settings(), values)
    async with open_site(run, settings, env=tiny_qwen.ENVIRONMENT, clips=3, hung_seconds=120) as opened:
        yield opened


async def test_engines(site: Site) -> None:
    """Kills the vLLM engine inside each model's replica."""
    for name in ROLES:
        (replica,) = site.service.replicas(name)
        children = replica.children(recursive=True)
        (engine,) = (process for process, title in titles(children).items() if "EngineCore" in title)
        async with site.fault(f"the {name}'s engine killed"):
            engine.kill()
        await site.require_replaced(name, [replica, *children])

"""Replicas die, and models hang."""

from collections.abc import Iterator
from contextlib import AbstractAsyncContextManager, contextmanager, suppress

import psutil

from cascade.settings.layers import merge
from cascade.settings.profiles import ROLES
from serve.deployments.plan import deployment_names
from tests.drills.harness.processes import require_ended, titles
from tests.drills.harness.run import Run, until
from tests.drills.harness.site import Site, open_site
from tests.support import tiny_qwen


async def replicas(site: Site) -> None:
    """Kills the only replica of each deployment."""
    # The service's own tests kill the others.
    for name in ("api", "generator") if site.run.quick else deployment_names(site.service.settings):
        (replica,) = site.service.replicas(name)
        children = replica.children(recursive=True)
        async with site.fault(f"the {name} killed"):
            site.traffic.may_break = name == "api"
            replica.kill()
        await _require_replaced(site, name, [replica, *children])


async def hang(site: Site) -> None:
    """Hangs each model, and then one that still calls itself healthy."""
    for name in ROLES:
        (replica,) = site.service.replicas(name)
        with site.strings.switched(f"hang-{replica.pid}"):
            async with site.fault(f"the {name} hung"):
                pass
        await _require_replaced(site, name, [replica])

    async with site.fault("the reranker silent but healthy, until degraded"):
        with site.strings.switched("hold-score"):
            await until(lambda: site.traffic.seconds["degraded"], "a degraded answer")


async def freeze(site: Site) -> None:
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
        await _require_replaced(site, name, [replica, *children])


def on_vllm(run: Run) -> AbstractAsyncContextManager[Site]:
    values = {
        # Batching changes a sampled description, so that no answer would be the right one.
        "gates": {"describe": "off"},
        "service": {"family": None, "replacement_seconds": 90},
        "retries": {"call_seconds": 90},
        "qwen": {"health_seconds": 60},
    }
    settings = merge(tiny_qwen.tiny_settings(), values)
    return open_site(run, settings, env=tiny_qwen.ENVIRONMENT, clips=3, hung_seconds=120)


async def engines(site: Site) -> None:
    """Kills the vLLM engine inside each model's replica."""
    for name in ROLES:
        (replica,) = site.service.replicas(name)
        children = replica.children(recursive=True)
        (engine,) = (process for process, title in titles(children).items() if "EngineCore" in title)
        async with site.fault(f"the {name}'s engine killed"):
            engine.kill()
        await _require_replaced(site, name, [replica, *children])


@contextmanager
def frozen(process: psutil.Process) -> Iterator[None]:
    process.suspend()
    try:
        yield
    finally:
        with suppress(psutil.NoSuchProcess):
            process.resume()


async def _require_replaced(site: Site, name: str, old: list[psutil.Process]) -> None:
    await require_ended(site.run, old)
    await until(lambda: len(site.service.replicas(name)) == 1, f"one new replica of the {name}")

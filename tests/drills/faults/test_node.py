"""One node of a Ray cluster falls silent, as a machine does that loses power: no connection to it is reset."""

import asyncio
import time
from contextlib import ExitStack
from typing import Any

import httpx
import psutil
import pytest

from cascade.settings import Settings
from cascade.settings.layers import merge
from cascade.settings.profiles import ROLES
from serve.deployments.plan import RESOURCES, deployment_names, serve_config
from serve.local.claims import free_port
from tests.drills.harness.processes import frozen
from tests.drills.harness.run import PATIENCE_SECONDS, Run, until
from tests.drills.harness.searches import Searches
from tests.drills.harness.site import VALUES
from tests.drills.harness.traffic import Traffic
from tests.service.puppets import Strings
from tests.support.ray_cluster import ray_cluster

pytestmark = pytest.mark.drill

_HEAD = {"num_cpus": 16, "resources": {name: 1 for name in RESOURCES if name != "covrage-reranker"}}
_RERANKER_NODE = {"num_cpus": 1, "resources": {"covrage-reranker": 1}}


async def test_node(run: Run) -> None:
    """Stops every process on the reranker's node during a search. Another node has room for a replica."""
    strings, port = Strings(run.folder), free_port("127.0.0.1", 0)
    with ray_cluster([_HEAD, _RERANKER_NODE, _RERANKER_NODE], env=strings.env) as cluster, ExitStack() as silence:
        cluster.deploy(serve_config(_settings(run), "127.0.0.1", port))
        async with httpx.AsyncClient(base_url=f"http://127.0.0.1:{port}", timeout=None, trust_env=False) as http:
            searches = Searches(Traffic(run, http, PATIENCE_SECONDS), run.folder, clips=4)
            await searches.prepare()
            raylet = psutil.Process(cluster.replicas("reranker")[0]["pid"]).parent()
            assert raylet and raylet.name() == "raylet"
            strings.forget()
            with strings.switched("hold-score"):
                searching = asyncio.create_task(searches.one())
                await until(lambda: strings.events("score"), "the search to reach the reranker")
                for process in (raylet, *raylet.children(recursive=True)):
                    silence.enter_context(frozen(process))
            began = time.monotonic()
            run.require(await searching, "the search under way did not get its full answer")
            run.note(f"the search under way was answered after {time.monotonic() - began:.0f} s")
            run.require(await searches.all_right(), "later searches fail")


def _settings(run: Run) -> Settings:
    """A call may take an hour, so that only noticing the lost node can rescue the search."""
    sizes: dict[str, Any] = {name: {"max_replicas": 1} for name in deployment_names(Settings(profile="paper"))}
    for role in ROLES:
        sizes[role]["gpus"] = 0
    changes = {"data_dir": run.folder / "data", "service": sizes, "retries": {"call_seconds": 3600}}
    return Settings.model_validate(merge(VALUES, changes))

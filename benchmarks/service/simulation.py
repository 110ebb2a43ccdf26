"""One Ray cluster with the real deployments and simulated models, resized in place between measurements."""

import asyncio
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import httpx
import numpy as np
from numpy.typing import NDArray

from cascade.results import SearchResult, Trace
from cascade.settings import Settings
from covrage.client import AsyncClient
from loadtests.report import Objectives, Report, summarise
from loadtests.samples import Order, Sample
from loadtests.scenarios import Phase
from loadtests.sending import send
from loadtests.simulated import WORK_LOG
from loadtests.workload import SOURCE, Workload, fill_gallery, scripted
from serve.deployments.plan import deployment_names, serve_config
from serve.local.claims import free_port
from tests.support.ray_cluster import ray_cluster
from tests.support.waiting import until

GALLERY = "simulated"
# Ray's agent exports metrics this long after a replica has counted them.
_EXPORT_SECONDS = 4


@dataclass
class Simulation:
    cluster: Any
    folder: Path
    port: int

    @property
    def url(self) -> str:
        return f"http://127.0.0.1:{self.port}"

    def resize(self, rerankers: int, *, lookahead: bool = True, beside: Sequence[dict[str, Any]] = ()) -> None:
        """`beside` are other applications to run."""
        service: dict[str, Any] = {name: {"max_replicas": 1} for name in deployment_names(Settings(profile="paper"))}
        service["reranker"] = {"min_replicas": rerankers, "max_replicas": rerankers}
        for role in ("embedder", "reranker", "generator"):
            service[role]["gpus"] = 0
        service |= {"family": "loadtests.simulated", "health_seconds": 2}
        settings = Settings.model_validate({"profile": "paper", "data_dir": self.folder / "data", "service": service})
        config = serve_config(settings, "127.0.0.1", self.port)
        for deployment in config["applications"][0]["deployments"]:
            if "user_config" in deployment:
                deployment["user_config"]["lookahead"] = lookahead
        config["applications"] += beside
        self.cluster.deploy(config)
        until(lambda: len(self.cluster.replicas("reranker")) == rerankers)
        until(lambda: httpx.get(f"{self.url}/readyz", trust_env=False, timeout=60).is_success)

    def connect(self) -> httpx.AsyncClient:
        return httpx.AsyncClient(base_url=self.url, timeout=120, trust_env=False)

    def steady(self, rate: float, seconds: float, scale: float = 1) -> tuple[Report, list[Sample]]:
        """Has Locust send searches of the dense mix by id, at a steady rate."""
        phases = [Phase(name="steady", seconds=seconds, rate=rate)]
        requests = Workload(GALLERY, scripted("dense", scale)).requests(phases)
        samples = send(Order(phases=phases, requests=requests, timeout=120), self.url, self.folder / "locust")
        return summarise(samples, phases, Objectives()), samples

    def work(self) -> NDArray[np.float64]:
        """Returns a row for each model call so far: its start, its end and its pairs."""
        return np.loadtxt(self.folder / "work", ndmin=2)

    def metrics(self) -> str:
        time.sleep(_EXPORT_SECONDS)
        return str(self.cluster.metrics())


@contextmanager
def simulation(rerankers: int) -> Iterator[Simulation]:
    with tempfile.TemporaryDirectory() as folder, ray_cluster(env={WORK_LOG: f"{folder}/work"}) as cluster:
        running = Simulation(cluster, Path(folder), free_port("127.0.0.1", 0))
        running.resize(rerankers)
        asyncio.run(_fill(running))
        yield running


async def search(http: httpx.AsyncClient, edit: str) -> Trace:
    """A figure from a refused or degraded search would be worthless, so either one ends the benchmark."""
    response = await http.post(f"/v1/galleries/{GALLERY}/search", json={"video_id": SOURCE, "edit": edit})
    trace = SearchResult.model_validate_json(response.raise_for_status().content).trace
    if trace.degraded:
        raise RuntimeError(trace.degraded[0].detail)
    return trace


async def _fill(running: Simulation) -> None:
    async with AsyncClient(running.url) as client, running.connect() as http:
        await fill_gallery(client, GALLERY, running.folder)
        # The first calls between two deployments also connect them.
        await asyncio.gather(
            *(search(http, query.edit) for _, query in zip(range(16), scripted("dense", 0), strict=False))
        )

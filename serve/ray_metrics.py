"""The metrics on Ray. Each node's Ray agent exports those of its replicas, with the prefix `ray_`."""

import asyncio
from collections.abc import Iterable
from functools import cache
from types import SimpleNamespace
from typing import Any

import httpx
import ray
from prometheus_client import Metric, generate_latest
from prometheus_client.parser import text_string_to_metric_families
from ray.util import metrics as ray_metrics

from serve.metrics import SECONDS, Labels, Metrics, Record

_SHOWN = ("ray_covrage_", "ray_serve_")
_SCRAPE_SECONDS = 5


def _counter(name: str, description: str, labels: Labels) -> Record:
    counter = ray_metrics.Counter(name, description, labels)
    # The public `inc` refuses zero.
    return lambda amount, /, **values: counter._record(amount, values)


def _histogram(name: str, description: str, labels: Labels) -> Record:
    histogram = ray_metrics.Histogram(name, description, SECONDS, labels)
    return lambda amount, /, **values: histogram.observe(amount, values)


@cache
def metrics() -> Metrics:
    return Metrics(_counter, _histogram)


async def cluster_metrics() -> str:
    """Returns our metrics and Ray Serve's from every node that answers, as one page."""
    nodes = [node for node in await asyncio.to_thread(ray.nodes) if node["Alive"]]
    urls = [httpx.URL("http://node/metrics", host=n["NodeManagerAddress"], port=n["MetricsExportPort"]) for n in nodes]
    async with httpx.AsyncClient(trust_env=False, timeout=_SCRAPE_SECONDS) as client:
        pages = await asyncio.gather(*map(client.get, urls), return_exceptions=True)
    return await asyncio.to_thread(_merge, [page.text for page in pages if isinstance(page, httpx.Response)])


def _merge(pages: Iterable[str]) -> str:
    families: dict[str, Metric] = {}
    for page in pages:
        for family in text_string_to_metric_families(page):
            if family.name.startswith(_SHOWN) and families.setdefault(family.name, family) is not family:
                families[family.name].samples.extend(family.samples)
    collector: Any = SimpleNamespace(collect=families.values)
    return generate_latest(collector).decode()

"""Locust and the speed-ups on real Ray. These check what happens, never how fast."""

import asyncio
import json
import os
import secrets
from itertools import count

import httpx
import pytest
import yaml

from cascade.queries import Query
from covrage.blocking import Client
from covrage.client import AsyncClient
from loadtests.capacity import read_usage
from loadtests.report import Report
from loadtests.samples import ROUTES, Order, Sample
from loadtests.scripts import script, script_of
from loadtests.workload import SOURCE, fill_gallery
from tests.load.conftest import KEY
from tests.load.helpers import loadtests, trace_of
from tests.support import metrics
from tests.support.components import ROOT
from tests.support.waiting import until

ROUTE = {"bypassed", "pool", "decomposed", "checked", "accepted", "degraded"}


def with_key(*arguments, key=KEY):
    return loadtests(*arguments, env={**os.environ, "COVRAGE_API_KEY": key})


def total(url, name, **labels):
    with httpx.Client(base_url=url, headers={"Authorization": f"Bearer {KEY}"}, timeout=60, trust_env=False) as http:
        return metrics.total(metrics.samples(http), name, **labels)


def deepest(scale):
    scripts = (script("dense", number, scale) for number in count())
    return Query(video_id=SOURCE, edit=next(s for s in scripts if s.late and s.verified).edit(secrets.token_hex(4)))


@pytest.fixture(scope="module")
async def videos(simulated, tmp_path_factory):
    folder = tmp_path_factory.mktemp("videos")
    async with AsyncClient(simulated, KEY) as client:
        await fill_gallery(client, "default", folder)
    return folder


async def test_the_charts_job_takes_every_route_and_leaves_nothing_behind(simulated, tmp_path):
    arguments = yaml.safe_load((ROOT / "charts/covrage/values.yaml").read_text())["loadTest"]["args"]
    short = "--rate=4", "--seconds=6", "--scale=0.05", "--upload=0.2", "--stream=0.3", "--p95=200", "--first-p95=200"
    done = with_key(*arguments, "--host", simulated, *short, "--out", tmp_path)
    assert done.returncode == 0, done.stdout + done.stderr
    report = Report.model_validate_json((tmp_path / "report.json").read_text())
    assert all(report.by_route[route] and route in done.stdout for route in ROUTES)
    assert all(report.by_stage.values()) and all(report.by_way.values()) and report.parts[0].first_ranking
    assert (tmp_path / "report.png").read_bytes().startswith(b"\x89PNG")

    edits = {sent.at: sent.edit for sent in Order.model_validate_json((tmp_path / "order.json").read_text()).requests}
    samples = [Sample.model_validate_json(line) for line in (tmp_path / "samples.jsonl").read_text().splitlines()]
    assert len(samples) == 24
    for sample in samples:
        plain = await trace_of(script("dense", script_of(edits[sample.at]).number, scale=0))
        assert sample.trace.model_dump(include=ROUTE) == plain.model_dump(include=ROUTE)
    with Client(simulated, KEY) as client:
        assert not [gallery for gallery in client.galleries() if gallery.name.startswith("loadtest-")]


def test_own_queries_during_ingestion_and_a_missed_objective(simulated, videos, tmp_path):
    (tmp_path / "queries.csv").write_text(f"source,edit\n{SOURCE}.mp4,{deepest(0).edit}\n")
    with Client(simulated, KEY) as client:
        client.add(videos / f"{SOURCE}.mp4", f"{SOURCE}.mp4")
        before = client.gallery()
        own = "--queries", tmp_path / "queries.csv", "--videos", videos, "--upload=0.5", "--out", tmp_path, "--json"
        done = with_key("run", "ingest", "--host", simulated, "--rate=2", "--seconds=2", "--p95=0.0001", *own)
        assert client.galleries() == [before]
    report = Report.model_validate_json(done.stdout)
    assert (done.returncode, report.errors, report.parts[1].ingestion.count) == (1, {}, 1)
    assert "alone: p95 is" in report.missed[0] and "3 searches repeat" in done.stderr


def test_a_wrong_key_stops_the_run_before_any_load(simulated, tmp_path):
    done = with_key("run", "steady", "--host", simulated, "--out", tmp_path, key="not-the-key-at-all")
    assert done.returncode == 1 and "key" in done.stderr and not list(tmp_path.iterdir())


async def test_a_search_outlives_the_caller_whose_work_it_shares(simulated, videos):
    query = deepest(scale=1)
    async with AsyncClient(simulated, KEY) as client:
        first, second = client.stream(query), client.stream(query)
        for rankings in (first, second):
            assert [(await anext(rankings)).trace.ranking] == ["embedding"]
        await asyncio.gather(anext(first), anext(second))
        # Both now wait for one description.
        await first.aclose()
        *_, last = [ranking async for ranking in second]
    assert (last.trace.degraded, last.trace.decomposed) == ([], "late") and last.trace.accepted


def test_a_repeated_search_is_answered_from_the_cache_and_counted(simulated, videos):
    query = deepest(scale=0)
    with Client(simulated, KEY) as client:
        first, again = client.search(query), client.search(query)
    assert again.results == first.results
    for cache in ("scores", "descriptions", "verdicts"):
        until(lambda cache=cache: total(simulated, "cache_lookups_total", cache=cache, result="hit"), what=cache)


def test_the_planner_measures_a_running_service(simulated, videos):
    with Client(simulated, KEY) as client:
        client.search(deepest(scale=0.1))
    until(lambda: len(read_usage(simulated, KEY).call_seconds()) == 3)
    planned = json.loads(with_key("plan", "--rate=1000", "--host", simulated, "--json").stdout)
    assert list(planned) == ["embedder", "reranker", "generator"]
    assert all(row["call_ms"] > 0 and row["saturates_at"] >= 1000 / 0.7 for row in planned.values())

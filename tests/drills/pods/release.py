"""The drill itself, as process 1 of its namespaces. It takes a scratch folder."""

import asyncio
import ctypes
import json
import os
import re
import subprocess
import sys
import tempfile
import textwrap
import threading
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import httpx
import psutil
from kubernetes.utils import parse_quantity

from cascade.errors import CovrageError
from cascade.models.siglip.checkpoint import locate
from cascade.queries import Query
from cascade.results import SearchResult
from cascade.settings import Settings
from cascade.storage.opening import open_store
from covrage.blocking import Client
from loadtests.report import Report
from tests.chart.helm import render
from tests.chart.pods import environment
from tests.chart.seaweedfs import seaweedfs
from tests.drills.harness.processes import MIB, kill, titles
from tests.drills.harness.run import Run, Stuck
from tests.drills.pods.containers import Container, memory
from tests.drills.pods.image import built_image
from tests.drills.pods.kuberay import HEAD_PROXY_PORT, Pods
from tests.drills.pods.outside import HUB_PORT, from_the_library, hub, new_queries, real_clips, write_workload
from tests.support.milvus_server import MilvusServer
from tests.support.ray_cluster import RayCluster

_API = "http://127.0.0.1:8000"
_CLONE_NEWNET = 0x40000000
# By default, Ray gives up after three failed starts.
_FAILED_STARTS = 4
_TOLERANCE = 1e-4
# Each load test sends one search a second.
_LOAD_SECONDS = 30
_OFFLINE = {"HF_HUB_OFFLINE": "1", "COVRAGE_PROFILE": "cpu"}


class Release:
    def __init__(self, run: Run, pods: Pods, stack: ExitStack) -> None:
        self.run, self.pods, self.stack = run, pods, stack
        self.ray = RayCluster("", [], "http://127.0.0.1:8265", pods.auth, Path())
        self.env = environment(render("cpu").ray_pods["cpu"]["spec"]["containers"][0], render("cpu"))
        self.client = stack.enter_context(Client(_API, self.env["COVRAGE_API__WRITE_KEYS"]))
        self.lasting: list[Container] = []
        self.peaks: Counter[str] = Counter()
        threading.Thread(target=self._watch_memory, daemon=True).start()

    def until(self, condition: Callable[[], object], what: str, seconds: float = 400) -> float:
        began = time.monotonic()
        while not condition():
            if ended := [container.name for container in self.lasting if container.process.poll() is not None]:
                raise Stuck(f"{ended[0]} ended")
            if time.monotonic() - began > seconds:
                raise Stuck(f"waited {seconds:g} s for {what}")
            time.sleep(1)
        return time.monotonic() - began

    def fill_cache(self, model: Path) -> None:
        """Runs the Job that downloads the models. The cache is then emptied, so that the pods must download too."""
        job = render("cpu", "modelCache.download=true").one("Job")["spec"]["template"]["spec"]
        self.pods.add("download", job)
        began = time.monotonic()
        with hub(model):
            self._run_pod("download")
        seconds = time.monotonic() - began
        offline = self.pods.as_the_worker("offline", job["containers"][0]["command"], _OFFLINE)
        self.run.require(model.name in self._finish(offline), "the worker does not find the downloaded model")
        self.run.note(f"the download Job filled the cache in {seconds:.0f} s, and the worker finds the model offline")
        self.pods.empty_claims()

    def start(self) -> None:
        self.stack.enter_context(self.pods.kubernetes())
        head, self.autoscaler = self.lasting[:] = self.pods.head(), self.pods.autoscaler()
        self._finish(self.pods.wait_for_head())
        self.until(lambda: head.passes("startupProbe"), "the head to start")
        self.lasting.append(worker := self.pods.worker())
        self.until(lambda: worker.passes("startupProbe"), "the worker to start")
        self.head, self.worker = head, worker
        self._apply(render("cpu"))

    def outage(self, model: Path) -> None:
        """Neither the hub nor the store is there until the models have failed to start more often than Ray allows."""
        starts: dict[str, set[str]] = {"embedder": set(), "reranker": set()}

        def failed_enough() -> bool:
            application = self.ray.application()
            if application["status"] not in ("DEPLOYING", "NOT_STARTED"):
                raise Stuck(f"without models, the application is {application['status']}: {application['message']}")
            for name in starts.keys() & application["deployments"].keys():
                starts[name] |= {replica["replica_id"] for replica in application["deployments"][name]["replicas"]}
            return min(map(len, starts.values())) > _FAILED_STARTS

        seconds = self.until(failed_enough, f"{_FAILED_STARTS} failed starts", 900)
        message = self.ray.application()["deployments"]["embedder"]["message"]
        left = int(found[1]) if (found := re.search(r"Retrying (\d+) more", message)) else 0
        self.run.require("could not be downloaded" in message, f"the status does not name the cause: {message}")
        self.run.require(left > 10_000, f"Ray will try only {left} more times")
        self.run.require(not self._ready(), "the service was ready without its models")
        self.run.note(
            f"in {seconds:.0f} s without hub or store, each model failed {_FAILED_STARTS} starts, with {left} left"
        )

        self.stack.enter_context(hub(model))
        seconds = self.until(lambda: self.ray.application()["status"] == "RUNNING", "the models", 900)
        self.run.require(not self._ready(), "the service was ready without its store")
        (folder := self.run.folder / "s3").mkdir()
        self.stack.enter_context(seaweedfs(render("cpu"), folder, 8333))
        more = self.until(self._ready, "readiness")
        self.run.note(f"running {seconds:.0f} s after the hub came, and ready {more:.0f} s after the store")
        for container in (self.head, self.worker):
            for probe in ("livenessProbe", "readinessProbe"):
                self.until(lambda: container.passes(probe), f"{container.name}'s {probe}", 60)  # noqa: B023

    def rankings(self, clips: list[Path], queries: list[Query], expected: list[SearchResult]) -> None:
        for clip in clips:
            self.client.add(clip, clip.name)
        gap, scored = 0.0, 0
        for query, wanted in zip(queries, expected, strict=True):
            found = self.client.search(query)
            ids = [[hit.id for hit in result.results] for result in (found, wanted)]
            self.run.require(len(ids[0]) >= len(clips) - 1 and not found.trace.degraded, f"a short answer: {found}")
            self.run.require(ids[0] == ids[1], f"{query.edit!r} gave {ids[0]}, and from the library {ids[1]}")
            for ours, theirs in zip(found.results, wanted.results, strict=False):
                differences = ours.similarity - theirs.similarity, (ours.relevance or 0) - (theirs.relevance or 0)
                gap = max(gap, *map(abs, differences))
            scored += found.results[0].relevance is not None
        self.run.require(gap < _TOLERANCE, f"scores differ from the library's by {gap}")
        self.run.require(scored, "no query reached the reranker")
        self.run.note(
            f"{len(clips)} clips, {len(queries)} composed queries, {scored} reranked: "
            f"scores within {gap:.1g} of the library's"
        )

    def helm_test(self) -> None:
        self.pods.add("test", render("cpu").one("Pod")["spec"])
        self._run_pod("test")
        self.run.note("the pod of `helm test` passed")

    def logs(self, query: Query) -> None:
        key, request = self.env["COVRAGE_API__WRITE_KEYS"], "pods-drill"
        headers = {"Authorization": f"Bearer {key}", "X-Request-ID": request}
        search = query.model_dump(include={"video_id", "edit"})
        url = f"{_API}/v1/galleries/default/search"
        httpx.post(url, json=search, headers=headers, timeout=60, trust_env=False).raise_for_status()

        def entries() -> list[dict[str, Any]]:
            lines = self.worker.log.read_text(errors="replace").split("\n")[:-1]
            return [json.loads(line) for line in lines if line.startswith("{") and request in line]

        self.until(lambda: any(entry.get("status") == 200 for entry in entries()), "the request in the pod's log", 30)
        output = self.worker.log.read_text(errors="replace")
        self.run.require(key not in output, "the key is in the worker's output")
        self.run.note(f"the worker's output has {len(entries())} JSON lines for a search, of {output.count(chr(10))}")

    def backup(self, videos: int) -> None:
        values = "backup.enabled=true", "backup.place=/backup/covrage", "backup.existingClaim=backups"
        self.pods.add(
            "backup", render("cpu", *values).one("CronJob")["spec"]["jobTemplate"]["spec"]["template"]["spec"]
        )
        said = self._run_pod("backup").strip()
        self.run.require(f"default: {videos} videos in the backup" in said, f"the backup is not whole: {said}")
        self.run.note(f"the backup's pod said {said!r}")

    def scripted_load(self) -> None:
        self._load(self._locust_job("load-scripted"))

    def real_load(self, clips: list[Path], queries: list[Query]) -> None:
        tmp = self._locust_job("load-real", "--queries=/tmp/queries.csv", "--videos=/tmp")
        write_workload(clips, queries, tmp)
        shares = self._load(tmp).routing.shares
        for route in ("bypassed", "shallow", "expanded"):
            self.run.require(shares[route], f"no real query took the route {route}")

    def open_gates(self, query: Query, results: list[SearchResult]) -> None:
        """The cpu profile reranks one page for every query. Thresholds at the medians of `results` split the routes."""
        ranked = [sorted((hit.similarity for hit in result.results), reverse=True) for result in results]
        leads = [first - second for first, second, *_ in ranked]
        margin = round(median(leads), 4)
        reranked = [result for result, lead in zip(results, leads, strict=True) if lead <= margin]
        confident = round(median(result.results[0].relevance or 0 for result in reranked), 4)
        gates = {"rerank": "gated", "bypass_margin": margin, "confident_score": confident}

        def applied() -> bool:
            return ("bypass", margin) in [(gate.name, gate.threshold) for gate in self.client.search(query).trace.gates]

        def replicas() -> list[tuple[str, int]]:
            names = self.ray.application()["deployments"]
            return sorted((name, replica["pid"]) for name in names for replica in self.ray.replicas(name))

        before = replicas()
        self._apply(render("cpu", *(f"gates.{name}={value}" for name, value in gates.items())))
        seconds = self.until(applied, "the new gates", 60)
        self.until(lambda: self.ray.application()["status"] == "RUNNING", "the update to end")
        self.run.require(replicas() == before, "the new gates replaced a replica")
        self.run.note(f"the gates {gates} applied in {seconds:.0f} s, to the same {len(before)} replicas")

    def large_uploads(self) -> None:
        options = {"endpoint": "http://127.0.0.1:8333", "region": "us-east-1", "allow_http": True}
        for key in ("access_key_id", "secret_access_key"):
            options[key] = self.env[f"COVRAGE_STORE__OPTIONS__{key.upper()}"]
        store = open_store(Settings.load(store={"url": "s3://covrage", "options": options}))

        async def upload() -> None:
            await asyncio.gather(*(store.put(f"large/{number}", bytes(100 * MIB)) for number in range(2)))

        asyncio.run(upload())

    def autoscaler_returns(self) -> None:
        def rounds() -> int:
            return self.autoscaler.log.read_text().count("Fetched pod data")

        self.until(rounds, "the autoscaler to see the pods", 60)
        for process, title in titles(self.autoscaler.processes()[1:]).items():
            if "kuberay-autoscaler" in title:
                process.kill()
        time.sleep(1)
        before = rounds()
        self.run.note(f"the autoscaler was back {self.until(lambda: rounds() > before, 'it', 120):.0f} s after a kill")

    def stop_head(self) -> None:
        self.lasting.clear()
        for container in (both := (self.autoscaler, self.head)):
            container.stop()
        pod = render("cpu").ray_pods["head"]["spec"]
        allowed = pod["terminationGracePeriodSeconds"] - int(
            self.head.spec["lifecycle"]["preStop"]["exec"]["command"][1]
        )
        seconds = self.until(lambda: all(one.process.poll() is not None for one in both), "the head to stop", allowed)
        self.run.note(f"the head's pod stopped {seconds:.0f} s after SIGTERM")

    def report_memory(self) -> None:
        (s3,) = render("cpu").one("StatefulSet", "s3")["spec"]["template"]["spec"]["containers"]
        limits = {container.name: container.limit for container in self.pods.started}
        for name, limit in {**limits, "s3": int(parse_quantity(s3["resources"]["limits"]["memory"]))}.items():
            # A container that ends at once can fall between two samples.
            if peak := self.peaks[name]:
                self.run.note(f"{name}: at most {peak // MIB} of {limit // MIB} MiB")
                self.run.require(peak <= limit, f"{name} was over its memory limit")
        lasting = self.head.name, self.autoscaler.name, self.worker.name, "s3"
        self.run.require(all(self.peaks[name] for name in lasting), "a container's memory was never measured")

    def _apply(self, rendered: Any) -> None:
        """Sends the Serve config again and again until the dashboard takes it, as KubeRay's operator does."""
        config = rendered.serve_config
        config = {**config, "http_options": {**config["http_options"], "port": HEAD_PROXY_PORT}}

        def taken() -> bool:
            with suppress(httpx.TransportError, AssertionError):
                return bool(self.ray.rest("PUT", json=config))
            return False

        self.until(taken, "the dashboard to take the Serve config")

    def _locust_job(self, pod: str, *options: str) -> Path:
        """Prepares the pod of the chart's load test, and returns its /tmp."""
        args = ",".join(("run", "steady", f"--seconds={_LOAD_SECONDS}", "--out=/tmp/report", *options))
        job = render("cpu", "loadTest.enabled=true", f"loadTest.args={{{args}}}").one("Job")
        return self.pods.add(pod, job["spec"]["template"]["spec"])

    def _load(self, tmp: Path) -> Report:
        said = self._run_pod(pod := tmp.parent.name)
        self.run.note(f"{pod}, at a load average of {os.getloadavg()[0]:.1f}:\n{textwrap.indent(said, '    ')}")
        report = Report.model_validate_json((tmp / "report/report.json").read_bytes())
        (part,) = report.parts
        whole = part.sent == _LOAD_SECONDS and not (part.failed or part.refused or part.degraded)
        self.run.require(whole, f"{pod}: not every search was answered in full")
        return report

    def _run_pod(self, pod: str) -> str:
        """Runs its containers one after another, and returns their output."""
        return "".join(map(self._finish, self.pods.containers(pod)))

    def _finish(self, container: Container) -> str:
        self.until(lambda: container.process.poll() is not None, f"{container.name} to end")
        if container.process.returncode:
            raise Stuck(f"{container.name} failed: {container.log.read_text()[-2000:]}")
        return container.log.read_text()

    def _ready(self) -> bool:
        with suppress(httpx.TransportError):
            return httpx.get(f"{_API}/readyz", timeout=60, trust_env=False).is_success
        return False

    def _watch_memory(self) -> None:
        while True:
            running = [container for container in self.pods.started if container.process.returncode is None]
            groups = {container.name: container.processes() for container in running}
            groups["s3"] = [found for found, title in titles(psutil.Process().children()).items() if "/weed " in title]
            self.peaks |= Counter({name: memory(processes) for name, processes in groups.items()})
            # Each sample walks all the page tables.
            time.sleep(2)


def _leave_the_network() -> None:
    """From here on, this thread and all that it starts have only a loopback of their own."""
    if ctypes.CDLL(None, use_errno=True).unshare(_CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), "cannot make a network namespace")
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)


def _drill(run: Run, stack: ExitStack) -> None:
    clips, queries = real_clips()
    for_load = new_queries(clips, queries)[:_LOAD_SECONDS]
    model = locate(Settings().siglip.model)
    began = time.monotonic()
    image = stack.enter_context(built_image())
    run.note(f"the image was built in {time.monotonic() - began:.0f} s")
    _leave_the_network()
    pods = Pods(image, render("cpu"), run.folder / "pods", {"HF_ENDPOINT": f"http://127.0.0.1:{HUB_PORT}"})
    release = Release(run, pods, stack)
    try:
        release.fill_cache(model)
        release.start()
        milvus = MilvusServer(run.folder / "milvus")
        milvus.port = 19530
        milvus.start()
        with ThreadPoolExecutor() as meanwhile:
            library = meanwhile.submit(asyncio.run, from_the_library(clips, queries + for_load, run.folder / "library"))
            release.outage(model)
        expected = library.result()
        release.rankings(clips, queries, expected[: len(queries)])
        for step in (
            release.helm_test,
            partial(release.logs, queries[0]),
            partial(release.backup, len(clips)),
            release.large_uploads,
            release.autoscaler_returns,
            release.scripted_load,
            partial(release.open_gates, queries[0], expected[len(queries) :]),
            partial(release.real_load, clips, for_load),
            release.stop_head,
            release.report_memory,
        ):
            try:
                step()
            except Stuck as stuck:
                run.require(False, str(stuck))
    except (Stuck, CovrageError, httpx.HTTPError) as error:
        run.require(False, f"the drill could not go on: {error}")
    finally:
        for container in pods.started:
            kill(container.processes()[:1])
    if run.violations:
        pods.keep_logs(kept := Path(tempfile.mkdtemp(prefix="covrage-pods-")))
        run.note(f"the containers' logs are in {kept}")


if __name__ == "__main__":
    this = Run(Path(sys.argv[1]))
    try:
        with ExitStack() as exits:
            _drill(this, exits)
    except Stuck as stuck:
        this.require(False, str(stuck))
    sys.exit(bool(this.violations))

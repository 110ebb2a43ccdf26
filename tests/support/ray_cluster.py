"""A real Ray cluster of one or more nodes on loopback, held by a child process so that tests never import Ray."""

import json
import os
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import httpx

from serve.deployments import APP
from serve.deployments.environment import NODE_ENVIRONMENT
from serve.deployments.plan import RESOURCES
from serve.local import loopback
from serve.local.claims import free_port
from serve.local.leftovers import clear
from tests.support.components import ROOT
from tests.support.waiting import until

ONE_NODE = [{"num_cpus": 16, "resources": dict.fromkeys(RESOURCES, 1)}]


@dataclass
class RayCluster:
    address: str
    nodes: list[dict]
    """Each node's `id` and `metrics_url`, in the order asked for."""
    dashboard_url: str | None
    env: dict[str, str]
    """The whole environment of its processes, with which another process can join it."""
    logs: Path

    def rest(self, method, **options):
        """The route that KubeRay uses."""
        headers = {"Authorization": f"Bearer {self.env['RAY_AUTH_TOKEN']}"}
        url = f"{self.dashboard_url}/api/serve/applications/"
        response = httpx.request(method, url, headers=headers, timeout=120, trust_env=False, **options)
        assert response.is_success, response.text
        return response

    def deploy(self, config, seconds=400):
        """Applies a Serve config, and waits until it runs."""

        def runs():
            application = self.application()
            assert application["status"] != "DEPLOY_FAILED", application
            return application["status"] == "RUNNING"

        self.rest("PUT", json=config)
        until(runs, seconds, "the application to run")

    def application(self):
        return self.rest("GET").json()["applications"][APP]

    def replicas(self, deployment):
        """The running ones, each with its `pid`, `node_id` and `replica_id`."""
        replicas = self.application()["deployments"][deployment]["replicas"]
        return [replica for replica in replicas if replica["state"] == "RUNNING"]

    def metrics(self):
        """What Prometheus would scrape, node after node."""
        return "".join(httpx.get(node["metrics_url"], timeout=60, trust_env=False).text for node in self.nodes)


@contextmanager
def ray_cluster(nodes=ONE_NODE, dashboard=True, env=None):
    """Each node is the arguments of Ray's `Cluster.add_node`; the first is the head. `env` is added on every node."""
    # Ray gives a node a fixed 30 s to start, which a busy machine can miss.
    for _ in range(3):
        with _attempt(nodes, dashboard, env) as cluster:
            if cluster:
                yield cluster
                return
    raise RuntimeError("Ray did not start; its error is on standard error")


@contextmanager
def _attempt(nodes, dashboard, env):
    folder = Path(tempfile.mkdtemp(prefix="ray-", dir="/tmp"))
    (folder / "tmp").mkdir()
    environment = {
        **NODE_ENVIRONMENT,
        **os.environ,
        **loopback.environment(folder),
        "TMPDIR": str(folder / "tmp"),
        "PYTHONPATH": str(ROOT),
        "RAY_memory_monitor_refresh_ms": "0",
        "RAY_enable_worker_prestart": "0",
        "RAY_prestart_worker_first_driver": "0",
        "RAY_metrics_report_interval_ms": "2000",
        **{name: str(value) for name, value in (env or {}).items()},
    }
    head = {"include_dashboard": dashboard, "dashboard_host": "127.0.0.1", "dashboard_port": free_port("127.0.0.1", 0)}
    order = json.dumps([{**head, **nodes[0]}, *nodes[1:]])
    command = [sys.executable, "-m", __name__, order, str(folder)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=environment, start_new_session=True, **pipes) as process:
        try:
            started = json.loads(process.stdout.readline() or "null")
            url = f"http://127.0.0.1:{head['dashboard_port']}" if dashboard else None
            logs = folder / "ray/session_latest/logs"
            yield started and RayCluster(**started, dashboard_url=url, env=environment, logs=logs)
        finally:
            clear(process.pid, [folder])


def _hold(nodes, folder):
    answers = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)
    from ray.cluster_utils import Cluster

    cluster, described = Cluster(), []
    for arguments in nodes:
        port = free_port("127.0.0.1", 0)
        node = cluster.add_node(metrics_export_port=port, dashboard_agent_listen_port=0, **arguments)
        described.append({"id": node.node_id, "metrics_url": f"http://127.0.0.1:{port}/metrics"})
    print(json.dumps({"address": cluster.address, "nodes": described}), file=answers)
    sys.stdin.read()
    clear(os.getpid(), [folder])


if __name__ == "__main__":
    _hold(json.loads(sys.argv[1]), Path(sys.argv[2]))

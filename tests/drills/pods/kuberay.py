"""A release's pods: those that KubeRay 1.7.0 makes of the rendered RayService, and those that the chart renders."""

import json
import math
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from kubernetes.utils import parse_quantity

from serve.local.loopback import JOINING
from tests.chart.pods import environment
from tests.drills.pods.containers import Container, Spec, volume
from tests.drills.pods.image import Image
from tests.support.control_plane import Namespace, running_control_plane

NAME, NAMESPACE = "demo-covrage", "video"
_BASH = ["/bin/bash", "-c", "--"]
_HEAD = f"{NAME}-head-svc.{NAMESPACE}.svc:6379"
_SERVICES = " ".join(f"{NAME}-{name}.{NAMESPACE}.svc" for name in ("head-svc", "serve-svc", "milvus", "s3"))
_RAY_LOGS = {"name": "ray-logs", "mountPath": "/tmp/ray"}
# The image's /var/run is a link to /run, which outside the container is this machine's.
_ACCOUNT = {"name": "account", "mountPath": "/run/secrets/kubernetes.io/serviceaccount"}
_SERVE = {
    "RAY_timeout_ms_task_wait_for_death_info": "0",
    "RAY_gcs_server_request_timeout_seconds": "5",
    "RAY_SERVE_KV_TIMEOUT_S": "5",
}
# On one loopback the two pods cannot have the same ports. The worker keeps 8000, as the Service sends requests to it.
_AGENT = {"head": 52365, "worker": 52366}
_OWN_PORTS = {
    "head": "--metrics-export-port=8080 --min-worker-port=10002 --max-worker-port=10999",
    "worker": "--metrics-export-port=8081 --min-worker-port=11000 --max-worker-port=11999",
}
HEAD_PROXY_PORT = 8001
# The variable that keeps Ray on 127.0.0.1 also makes its command refuse to start a worker. This lifts only the refusal.
_RAY_FOR_A_WORKER = (
    "python -c 'import types, ray.scripts.scripts as cli; "
    "cli.ray_constants = types.SimpleNamespace(**vars(cli.ray_constants) | dict(ENABLE_RAY_CLUSTER=True)); cli.main()'"
)


class Pods:
    def __init__(self, image: Image, rendered: Any, folder: Path, env: dict[str, str]) -> None:
        """`env` is added to every container."""
        self._image, self._rendered, self._folder, self._env = image, rendered, folder, env
        (self._group,) = rendered.cluster["workerGroupSpecs"]
        self._specs: dict[str, Spec] = {}
        secret = {"secretKeyRef": {"name": rendered.cluster["authOptions"]["secretName"], "key": "auth_token"}}
        self.auth = environment({"env": [{"name": "RAY_AUTH_TOKEN", "valueFrom": secret}]}, rendered)
        self.started: list[Container] = []
        self.add("head", rendered.ray_pods["head"]["spec"])
        self.add("worker", self._group["template"]["spec"])

    def add(self, pod: str, spec: Spec) -> Path:
        """Prepares a pod without starting it, and returns the folder that it sees as /tmp."""
        self._specs[pod] = spec
        # With this file, Ray asks no cloud's metadata address.
        (volume(self._folder / pod, "home", spec) / "ray_bootstrap_config.yaml").write_text("{}\n")
        (self._folder / pod / "hosts").write_text(f"127.0.0.1 localhost {pod} {_SERVICES}\n")
        return volume(self._folder / pod, "tmp", spec)

    def containers(self, pod: str) -> Iterator[Container]:
        """Starts each container of a Job's or a test's pod as it is asked for, the init containers first."""
        for container in (*self._specs[pod].get("initContainers", []), *self._specs[pod]["containers"]):
            yield self._start(pod, container, {})

    def as_the_worker(self, name: str, command: list[str], env: dict[str, str]) -> Container:
        """Runs another command with the worker's variables and volumes."""
        return self._start("worker", {**self._specs["worker"]["containers"][0], "name": name, "command": command}, env)

    def empty_claims(self) -> None:
        shutil.rmtree(self._folder / "claims")

    def head(self) -> Container:
        cpus = self._rendered.cluster["headGroupSpec"]["rayStartParams"]["num-cpus"]
        options = f"--head --no-monitor --num-cpus={cpus} --dashboard-host=0.0.0.0"
        env = {"RAY_ADDRESS": "127.0.0.1:6379", "RAY_NODE_TYPE_NAME": "headgroup", "RAY_enable_autoscaler_v2": "true"}
        return self._ray("head", options, env, _RAY_LOGS)

    def autoscaler(self) -> Container:
        options = self._rendered.cluster["autoscalerOptions"]
        container = {"name": "autoscaler", "command": _BASH, **options}
        env = {"RAY_HEAD_POD_NAME": "head", "KUBERAY_CRD_VER": "v1"}
        return self._start("head", container, env, _RAY_LOGS, _ACCOUNT)

    def wait_for_head(self) -> Container:
        args = [f"until ray health-check --address {_HEAD}; do sleep 5; done"]
        own = {"name": "wait-gcs-ready", "command": _BASH, "args": args, "resources": {"limits": {"memory": "256Mi"}}}
        return self._start("worker", {**self._specs["worker"]["containers"][0], **own}, {})

    def worker(self) -> Container:
        cpus = math.ceil(parse_quantity(self._specs["worker"]["containers"][0]["resources"]["requests"]["cpu"]))
        resources = json.dumps({name: float(amount) for name, amount in self._group["resources"].items()})
        env = {"RAY_ADDRESS": _HEAD, "RAY_NODE_TYPE_NAME": self._group["groupName"]}
        worker = self._ray("worker", f"--address={_HEAD} --num-cpus={cpus} --resources='{resources}'", env)
        urls = f"{_AGENT['worker']}/api/local_raylet_healthz", "8000/-/healthz"
        asks = " && ".join(f"wget --tries 1 -T 2 -q -O- http://localhost:{url} | grep success" for url in urls)
        worker.spec["readinessProbe"] = {"exec": {"command": ["bash", "-c", asks]}, "timeoutSeconds": 2}
        return worker

    @contextmanager
    def kubernetes(self) -> Iterator[None]:
        """Starts a real control plane for the autoscaler to ask, with the objects that KubeRay would have made."""
        (folder := self._folder.with_name("kubernetes")).mkdir()
        with running_control_plane(folder) as plane:
            account = volume(self._folder / "head", "account", self._specs["head"])
            (account / "ca.crt").write_text(plane.certificate.read_text())
            (account / "token").write_text(plane.token)
            port = plane.url.rpartition(":")[2]
            self._env |= {"KUBERNETES_SERVICE_HOST": "127.0.0.1", "KUBERNETES_SERVICE_PORT_HTTPS": port}
            api = Namespace(plane, NAMESPACE)
            api.add("Namespace", NAMESPACE)
            api.add("ServiceAccount", NAME)
            api.add("RayCluster", NAME, spec=self._rendered.cluster)
            for pod, group in (("head", "headgroup"), ("worker", self._group["groupName"])):
                labels = {"ray.io/cluster": NAME, "ray.io/node-type": pod, "ray.io/group": group}
                api.add("Pod", pod, labels, spec={**self._specs[pod], "serviceAccountName": NAME})
                running = {"name": self._specs[pod]["containers"][0]["name"], "state": {"running": {}}}
                api.patch("Pod", pod, "status", status={"containerStatuses": [running]})
            yield

    def keep_logs(self, folder: Path) -> None:
        for log in (*self._folder.glob("*/*.log"), *self._folder.glob("*/**/session_2*/logs")):
            kept = folder / "-".join(log.relative_to(self._folder).parts)
            shutil.copytree(log, kept) if log.is_dir() else shutil.copy(log, kept)

    def _ray(self, pod: str, options: str, env: dict[str, str], *mounts: Spec) -> Container:
        (given,) = self._specs[pod]["containers"]
        options += f" --block --memory={parse_quantity(given['resources']['limits']['memory']):f}"
        options += f" --dashboard-agent-listen-port={_AGENT[pod]} {_OWN_PORTS[pod]}"
        get = {"httpGet": {"path": "/api/healthz", "port": _AGENT[pod]}, "timeoutSeconds": 5 if pod == "head" else 2}
        startup = {**given["startupProbe"], "httpGet": {**given["startupProbe"]["httpGet"], "port": _AGENT[pod]}}
        probes = {"startupProbe": startup, "livenessProbe": get, "readinessProbe": get}
        ray = "ray" if pod == "head" else _RAY_FOR_A_WORKER
        container = {**given, **probes, "command": _BASH, "args": [f"ulimit -n 65536; {ray} start {options}"]}
        own = {"RAY_CLOUD_INSTANCE_ID": pod, "RAY_SERVE_WORKER_PROXY_HTTP_PORT": "8000"}
        return self._start(pod, container, {**_SERVE, **own, **env}, *mounts)

    def _start(self, pod: str, container: Spec, env: dict[str, str], *mounts: Spec) -> Container:
        ray = {"RAY_AUTH_MODE": "token", **self.auth, "RAY_CLUSTER_NAME": NAME, "RAY_CLUSTER_NAMESPACE": NAMESPACE}
        env = {**JOINING, **environment(container, self._rendered), **(ray if pod in _AGENT else {}), **env}
        container = {**container, "volumeMounts": [*container["volumeMounts"], *mounts]}
        self.started.append(Container(self._image, self._folder / pod, self._specs[pod], container, env | self._env))
        return self.started[-1]

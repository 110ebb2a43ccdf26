"""A stand-in for KubeRay 1.7.0's operator, and for the kubelets, on the real control plane."""

import hashlib
import json
import threading
from contextlib import contextmanager
from copy import deepcopy
from functools import cache

import yaml
from kubernetes.utils import parse_quantity

from tests.chart.helm import render
from tests.support.components import outside_data
from tests.support.control_plane import ApiError
from tests.support.waiting import until

FINALIZER = "ray.io/rayservice-finalizer"
# Go leaves out an empty field, unless it is a pointer, a struct or not marked `omitempty`. These are such fields.
_KEPT_EMPTY = {
    *("automountServiceAccountToken", "enableServiceLinks", "allowPrivilegeEscalation", "emptyDir", "rayStartParams"),
    *("replicas", "minReplicas", "priority", "rayClusterDeletionDelaySeconds"),
    *("scaleStrategy", "status", "loadBalancer", "targetPort"),
}
# Structs, which it writes even if they were not there.
_ALWAYS_WRITTEN = {
    "workerGroupSpecs": {"scaleStrategy": {}},
    "serveService": {"status": {"loadBalancer": {}}},
}
RUNNING = {"phase": "Running", "conditions": [{"type": "Ready", "status": "True"}]}


class Operator:
    """Works on one namespace, and only when a test calls it."""

    def __init__(self, cluster):
        self.cluster = cluster

    def install(self, variant, *assignments):
        """Creates what the chart renders for its pods, which is quicker than Helm. Returns as `settle` does."""
        for kind in ("ServiceAccount", "PersistentVolumeClaim", "StatefulSet", "RayService"):
            for found in render(variant, *assignments).all(kind):
                self.cluster.create({**found, "metadata": {**found["metadata"], "namespace": self.cluster.namespace}})
        return self.settle()

    def settle(self):
        """Reconciles until each pod is ready or has been refused by the scheduler. Returns the refused pods."""
        until(self.reconcile, what="the pods to be scheduled")
        return [pod for pod in self.cluster.all("Pod") if _unschedulable(pod)]

    @contextmanager
    def running(self):
        """Reconciles in the background, for a command that waits."""
        done = threading.Event()

        def loop():
            while not done.wait(0.1):
                self.reconcile()

        (thread := threading.Thread(target=loop)).start()
        try:
            yield
        finally:
            done.set()
            thread.join()

    def reconcile(self):
        """Makes one pass, and returns whether it found nothing left to do."""
        self.cluster.provision()
        try:
            idle = [self._run_pods(), *map(self._serve, self.cluster.all("RayService"))]
        except ApiError as error:
            if error.code != 409:
                raise
            return False
        return all(idle)

    def _run_pods(self):
        servers = self.cluster.all("StatefulSet")
        idle = all(found["status"].get("observedGeneration") == found["metadata"]["generation"] for found in servers)
        for pod in self.cluster.all("Pod"):
            name = pod["metadata"]["name"]
            if pod["metadata"].get("deletionTimestamp"):
                self.cluster.delete("Pod", name)
            elif pod["status"]["phase"] != "Pending" or _unschedulable(pod):
                continue
            elif pod["spec"].get("nodeName"):
                ends = pod["spec"]["restartPolicy"] != "Always" and "ray.io/cluster" not in pod["metadata"]["labels"]
                self.cluster.patch("Pod", name, "status", status={"phase": "Succeeded"} if ends else RUNNING)
            idle = False
        return idle

    def _serve(self, service):
        name, spec = service["metadata"]["name"], service["spec"]
        if service["metadata"].get("deletionTimestamp"):
            self.cluster.patch("RayService", name, metadata={"finalizers": None})
            return False
        if (rewritten := written_back(service)) != service:
            self.cluster.plane.request("PUT", self.cluster.path("RayService", name), rewritten, fieldManager="kuberay")
            return False
        config = json.dumps([service["metadata"]["uid"], spec["rayClusterConfig"]], sort_keys=True)
        wanted = f"{name}-{hashlib.sha256(config.encode()).hexdigest()[:5]}"
        old = service.get("status", {}).get("activeServiceStatus", {}).get("rayClusterName")
        if old and not self.cluster.get("RayCluster", old):
            old = None
        if old and spec["upgradeStrategy"]["type"] == "None":
            wanted = old
        if not self.cluster.get("RayCluster", wanted):
            self._start(service, wanted)
            return False
        pods = self.cluster.all("Pod", f"ray.io/cluster={wanted}")
        failed = self.cluster.get("RayCluster", wanted).get("status")
        ready = not failed and all(pod["status"]["phase"] == "Running" for pod in pods)
        (application,) = yaml.safe_load(spec["serveConfigV2"])["applications"]
        states = {each["name"]: {"status": "HEALTHY" if ready else "UPDATING"} for each in application["deployments"]}
        state = {"status": "RUNNING" if ready else "DEPLOYING", "serveDeploymentStatuses": states}
        side = {"rayClusterName": wanted, "applicationStatuses": {application["name"]: state}}
        # While there is a new cluster, KubeRay reports no application of the old one.
        active = side if ready or old == wanted else {"rayClusterName": old} if old else {}
        serving = {"status": "True", "reason": "NonZeroServeEndpoints"}
        serving = serving if active else {"status": "False", "reason": "ZeroServeEndpoints"}
        status = {
            "observedGeneration": service["metadata"]["generation"],
            "activeServiceStatus": active,
            "pendingServiceStatus": {} if active is side else side,
            "conditions": [{"type": "Ready", "message": "", "lastTransitionTime": "2026-01-01T00:00:00Z", **serving}],
        }
        if status == service.get("status"):
            return True
        self.cluster.plane.request(
            "PUT", self.cluster.path("RayService", name, "status"), {**service, "status": status}
        )
        for found in self.cluster.all("RayCluster", f"ray.io/originated-from-cr-name={name}"):
            if (unused := found["metadata"]["name"]) not in (wanted, active.get("rayClusterName")):
                self.cluster.delete("RayCluster", unused)
                for pod in self.cluster.all("Pod", f"ray.io/cluster={unused}"):
                    self.cluster.delete("Pod", pod["metadata"]["name"])
        return False

    def _start(self, service, name):
        config = service["spec"]["rayClusterConfig"]
        labels = {"ray.io/originated-from-cr-name": service["metadata"]["name"]}
        metadata = {"name": name, "labels": labels, **_owned_by(service)}
        owner = self.cluster.create({"kind": "RayCluster", "metadata": metadata, "spec": config})
        head = deepcopy(config["headGroupSpec"]["template"])
        sidecar = {key: config["autoscalerOptions"][key] for key in ("resources", "securityContext")}
        head["spec"]["containers"].append({"name": "autoscaler", "image": "autoscaler", **sidecar})
        groups = [("head", "headgroup", head, 1)]
        groups += [
            ("worker", each["groupName"], each["template"], each["replicas"]) for each in config["workerGroupSpecs"]
        ]
        for kind, group, template, replicas in groups:
            ray = {"cluster": name, "group": group, "node-type": kind, "is-ray-node": "yes"}
            labels = {**template["metadata"]["labels"], **{f"ray.io/{key}": value for key, value in ray.items()}}
            try:
                for number in range(replicas):
                    metadata = {"name": f"{name}-{group}-{number}", "labels": labels, **_owned_by(owner)}
                    self.cluster.create({"kind": "Pod", "metadata": metadata, "spec": template["spec"]})
            except ApiError as error:
                failure = {"status": "True", "reason": f"FailedCreate{kind.title()}Pod", "message": str(error)}
                conditions = [{"type": "ReplicaFailure", **failure}]
                self.cluster.patch("RayCluster", name, "status", status={"conditions": conditions})
                return


def _owned_by(owner):
    identity = {key: owner["metadata"][key] for key in ("name", "uid")}
    return {"ownerReferences": [{"apiVersion": "ray.io/v1", "kind": owner["kind"], "controller": True, **identity}]}


def _unschedulable(pod):
    return any(found.get("reason") == "Unschedulable" for found in pod["status"].get("conditions", []))


def written_back(service):
    """The RayService after the operator has read it into its Go types and written it back, with the CRD's defaults."""
    spec = _rewritten(service["spec"], _schema()["properties"]["spec"], "spec")
    for port in spec["serveService"]["spec"]["ports"]:
        port.setdefault("targetPort", 0)
    finalizers = list(dict.fromkeys([*service["metadata"].get("finalizers", []), FINALIZER]))
    return {**service, "metadata": {**service["metadata"], "finalizers": finalizers}, "spec": spec}


@cache
def _schema():
    return json.loads(outside_data("kuberay/rayservice-v1.schema.json").read_text())


def _rewritten(value, schema, name):
    if isinstance(value, list):
        return [_rewritten(item, schema["items"], name) for item in value]
    if name in ("requests", "limits"):
        return {resource: _canonical(str(amount)) for resource, amount in value.items()}
    if not (fields := schema.get("properties")):
        return value
    defaults = {key: field["default"] for key, field in fields.items() if "default" in field}
    given = {key: _rewritten(inner, fields[key], key) for key, inner in value.items() if inner or key in _KEPT_EMPTY}
    return {**defaults, **deepcopy(_ALWAYS_WRITTEN.get(name, {})), **given}


def _canonical(quantity):
    """A whole number of the largest unit that gives one, binary if it was."""
    units = ("Ti", "Gi", "Mi", "Ki") if quantity.endswith("i") else ("T", "G", "M", "k")
    amounts = ((parse_quantity(quantity) / parse_quantity(f"1{unit}"), unit) for unit in (*units, "", "m"))
    return next(f"{int(amount)}{unit}" for amount, unit in amounts if amount == int(amount))

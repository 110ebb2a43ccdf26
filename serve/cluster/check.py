"""Says before installing whether a cluster can run given values."""

import re
from collections.abc import Iterator
from copy import deepcopy
from typing import Literal
from urllib.parse import urlsplit

from cascade.common.urls import BUCKET_SCHEMES
from cascade.errors import ForbiddenError
from cascade.results import Answer
from cascade.settings import Settings
from cascade.settings.api import Api
from cascade.settings.profiles import PROFILES
from serve.cluster.kube import Cluster, Object, dig
from serve.cluster.needs import Pods, clients_needed, pods_needed, secrets_needed, volumes_needed
from serve.cluster.nodes import free_nodes, place
from serve.cluster.values import Install

Level = Literal["ok", "warning", "failed"]
_Result = tuple[Level, str]

_CRDS = "/apis/apiextensions.k8s.io/v1/customresourcedefinitions"
_OLDEST_KUBERNETES = (1, 28)
_GET_KUBERAY = "install KubeRay 1.7 or newer, or use the covrage-stack chart (--stack)"
# Block storage and local disks, which only one node can mount.
_ONE_NODE_ONLY = re.compile(r"ebs|pd\.csi|gce-pd|disk\.csi|azure-disk|local-path|hostpath|cinder|rbd|dobs")


class Finding(Answer):
    check: str
    level: Level
    detail: str


def check(cluster: Cluster, install: Install) -> list[Finding]:
    pods_needed(install.values)  # Impossible values are refused before the cluster is asked anything.
    findings = []
    for name, look in (
        ("kubernetes", _version),
        ("crd", _crds),
        ("operator", _operator),
        ("capacity", _capacity),
        ("capacity", _shares),
        ("storage", _storage),
        ("references", _references),
    ):
        try:
            findings += [Finding(check=name, level=level, detail=detail) for level, detail in look(cluster, install)]
        except ForbiddenError as error:
            findings.append(Finding(check=name, level="warning", detail=f"not checked: {error}"))
    return findings


def _version(cluster: Cluster, _: Install) -> Iterator[_Result]:
    version = dig(cluster.get("/version"), "gitVersion", default="")
    if not (numbers := re.match(r"v?(\d+)\.(\d+)", version)):
        yield "warning", "the server does not tell its version"
    elif tuple(map(int, numbers.groups())) < _OLDEST_KUBERNETES:
        yield "failed", f"{version} is older than {'.'.join(map(str, _OLDEST_KUBERNETES))}"
    else:
        yield "ok", version


def _crds(cluster: Cluster, install: Install) -> Iterator[_Result]:
    crd = cluster.get(f"{_CRDS}/rayservices.ray.io")
    if crd is None and install.brings_operator:
        yield "ok", "covrage-stack will add the RayService CRD"
    elif crd is None:
        yield "failed", f"there is no RayService CRD: {_GET_KUBERAY}"
    elif _too_old(crd):
        yield "failed", "the RayService CRD is too old, and Helm never updates one: apply KubeRay 1.7's CRDs"
    else:
        yield "ok", "the RayService CRD is there"
    for key, plural in (("podMonitor", "podmonitors"), ("alerts", "prometheusrules")):
        if install.values["monitoring"][key] and not cluster.get(f"{_CRDS}/{plural}.monitoring.coreos.com"):
            yield "failed", f"monitoring.{key} needs the Prometheus operator's {plural} CRD"


def _too_old(crd: Object) -> bool:
    versions = {version["name"]: version for version in dig(crd, "spec", "versions", default=[])}
    spec = dig(versions.get("v1"), "schema", "openAPIV3Schema", "properties", "spec", "properties")
    fields = dig(spec, "rayClusterConfig", "properties")
    newest = (("authOptions", "secretName"), ("autoscalerOptions", "args"))
    lacking = any(dig(fields, section, "properties", name) is None for section, name in newest)
    return "v1" not in versions or bool(fields and lacking)


def _operator(cluster: Cluster, install: Install) -> Iterator[_Result]:
    operators = [found for found in cluster.items("/apis/apps/v1/deployments") if _is_operator(found)]
    watching = [found for found in operators if _watches(found, cluster.namespace)]
    names = ", ".join(f"{dig(found, 'metadata', 'namespace')}/{found['metadata']['name']}" for found in operators)
    if install.brings_operator and watching:
        yield "failed", f"KubeRay is already there ({names}): use the covrage chart, or turn the stack's off"
    elif install.brings_operator:
        yield "ok", "covrage-stack will add the KubeRay operator"
    elif not operators:
        yield "failed", f"there is no KubeRay operator: {_GET_KUBERAY}"
    elif not watching:
        yield "failed", f"KubeRay ({names}) does not watch the namespace {cluster.namespace}"
    elif not any(dig(found, "status", "readyReplicas") for found in watching):
        yield "failed", f"KubeRay ({names}) has no ready pod"
    else:
        yield "ok", f"KubeRay is running ({names})"


def _is_operator(deployment: Object) -> bool:
    labels = dig(deployment, "metadata", "labels", default={})
    return deployment["metadata"]["name"] == "kuberay-operator" or "kuberay-operator" in labels.values()


def _watches(operator: Object, namespace: str) -> bool:
    containers = dig(operator, "spec", "template", "spec", "containers", default=[])
    arguments = " ".join(argument for container in containers for argument in container.get("args", []))
    watched = re.search(r"-watch-namespace[= ](\w\S*)", arguments)
    return not watched or namespace in watched[1].split(",")


def _capacity(cluster: Cluster, install: Install) -> Iterator[_Result]:
    wanted, gpu = pods_needed(install.values), install.values["gpuResource"]
    running = cluster.items("/api/v1/pods", fieldSelector="status.phase!=Succeeded,status.phase!=Failed")
    nodes = free_nodes(cluster.items("/api/v1/nodes"), running)
    asked = sum(pods.count * pods.requests.get(gpu, 0) for pods in wanted)
    free = sum(max(node.free.get(gpu, 0), 0) for node in nodes if not node.closed)
    if asked and not any(gpu in node.free for node in nodes):
        yield "failed", f"GPUs: {asked} asked, and no node offers {gpu}: is the device plugin installed?"
    elif asked:
        yield "ok" if free >= asked else "failed", f"GPUs: {asked} asked, {free} free"
    faults = place(wanted, nodes, gpu)
    for name, fault in faults.items():
        yield "failed", f"{name}: {fault}"
    if not faults:
        yield "ok", f"all {sum(pods.count for pods in wanted)} pods fit, given taints, selectors and free room"
        for name, fault in place(clients_needed(install.values), deepcopy(nodes), gpu).items():
            yield "warning", f"{name}: {fault}"
        if install.values["upgradeStrategy"] == "NewCluster" and place(_ray_pods(wanted), nodes, gpu):
            yield "warning", "a second Ray cluster would not fit, so a new image needs upgradeStrategy=None"


def _shares(_: Cluster, install: Install) -> Iterator[_Result]:
    """Warns if a role reserves less GPU than its model takes. Even shares are safe with one replica of each role."""
    name = install.values["profile"]
    qwen = Settings(**install.values["settings"], profile=name).qwen
    for role in PROFILES[name].roles if PROFILES[name].needs_gpu else ():
        gpus, share = float(install.values["deployments"][role]["gpus"]), qwen.deployed(role, name).memory_share
        if 0 < gpus < share:
            yield "warning", f"deployments.{role}.gpus is {gpus:g}, and its model takes {share:g} of a GPU"


def _ray_pods(wanted: list[Pods]) -> list[Pods]:
    return [pods for pods in wanted if pods.name == "head" or pods.name.startswith("workers.")]


def _storage(cluster: Cluster, install: Install) -> Iterator[_Result]:
    classes = cluster.items("/apis/storage.k8s.io/v1/storageclasses")
    for name, volume in volumes_needed(install.values).items():
        if claim := volume["existingClaim"]:
            there = cluster.get(f"/api/v1/namespaces/{cluster.namespace}/persistentvolumeclaims/{claim}")
            yield "ok" if there else "failed", f"{name}: the claim {claim} is {'there' if there else 'missing'}"
        else:
            level, detail = _storage_class(volume, classes)
            yield level, f"{name}: {detail}"


def _storage_class(volume: Object, classes: list[Object]) -> _Result:
    names = {found["metadata"]["name"]: found for found in classes}
    mark = "storageclass.kubernetes.io/is-default-class"
    usual = next((name for name, found in names.items() if dig(found, "metadata", "annotations", mark) == "true"), "")
    name = volume["storageClass"] or usual
    if name not in names:
        lacking = f"storage class {name}" if name else "default storage class"
        return "failed", f"there is no {lacking}; the cluster has {', '.join(names) or 'none'}"
    if volume.get("accessMode") == "ReadWriteMany" and _ONE_NODE_ONLY.search(names[name].get("provisioner", "")):
        return "failed", f"storage class {name} ({names[name]['provisioner']}) does not offer ReadWriteMany"
    return "ok", f"{volume['size']} of storage class {name}"


def _references(cluster: Cluster, install: Install) -> Iterator[_Result]:
    if not install.values["image"]["repository"]:
        yield "warning", "image.repository is not set, and helm install will ask for it"
    for name in secrets_needed(install.values):
        if not cluster.get(f"/api/v1/namespaces/{cluster.namespace}/secrets/{name}"):
            yield "failed", f"there is no Secret {name} in the namespace {cluster.namespace}"
    store = install.values["store"]
    if store["type"] == "bundled" and not any(store.get("sources", {}).values()):
        for source in Api(**install.values["settings"].get("api", {})).fetch_from:
            if (url := urlsplit(source)).scheme in BUCKET_SCHEMES and url[:2] != ("s3", "covrage"):
                yield "warning", f"{source} will be looked for on the bundled S3 server: see store.sources"
    for pods in pods_needed(install.values):
        runtime = pods.placement.get("runtimeClassName")
        if runtime and not cluster.get(f"/apis/node.k8s.io/v1/runtimeclasses/{runtime}"):
            yield "failed", f"{pods.name}: there is no RuntimeClass {runtime}"

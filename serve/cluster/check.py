"""Says before an install or an upgrade whether a cluster can run given values."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import PurePosixPath

import yaml

from cascade.errors import ForbiddenError
from cascade.results import Answer
from cascade.settings import Settings
from cascade.settings.profiles import PROFILES
from serve.cluster.admission import dry_runs, quotas
from serve.cluster.crowding import crowded_out
from serve.cluster.kube import Cluster, Object, dig, label
from serve.cluster.needs import Pods
from serve.cluster.nodes import Node, free_nodes, place, read_nodes
from serve.cluster.permissions import permissions
from serve.cluster.references import references, storage
from serve.cluster.status import deletion_advice
from serve.cluster.survey import Level, Result, Survey
from serve.cluster.values import Install

_OLDEST_KUBERNETES = (1, 28)
_GET_KUBERAY = "install KubeRay 1.7 or newer, or use the covrage-stack chart (--stack)"
_REQUIRED = "requiredDuringSchedulingIgnoredDuringExecution"


class Finding(Answer):
    check: str
    level: Level
    detail: str


def check(cluster: Cluster, install: Install, release: str | None = None) -> list[Finding]:
    survey, findings = Survey(cluster, install, release), []
    for name, look in (
        ("kubernetes", _version),
        ("release", _release),
        ("permissions", permissions),
        ("crd", _crds),
        ("operator", _operator),
        ("admission", dry_runs),
        ("admission", quotas),
        ("capacity", _capacity),
        ("capacity", _shares),
        ("storage", storage),
        ("references", references),
    ):
        try:
            for level, detail in look(survey):
                findings.append(Finding(check=name, level=level, detail=detail))
        except ForbiddenError as error:
            findings.append(Finding(check=name, level="warning", detail=f"not checked: {error}"))
    return findings


def _version(survey: Survey) -> Iterator[Result]:
    version = dig(survey.cluster.get("/version"), "gitVersion", default="")
    if not (numbers := re.match(r"v?(\d+)\.(\d+)", version)):
        yield "warning", "the server does not tell its version"
    elif tuple(map(int, numbers.groups())) < _OLDEST_KUBERNETES:
        yield "failed", f"{version} is older than {'.'.join(map(str, _OLDEST_KUBERNETES))}"
    else:
        yield "ok", version


def _release(survey: Survey) -> Iterator[Result]:
    if service := survey.services.get(survey.release):
        if dig(service, "metadata", "deletionTimestamp"):
            yield "failed", deletion_advice(survey.cluster, service)
        else:
            yield "ok", f"checked as an upgrade of {survey.release}, whose own pods count as free room"
    elif survey.services and not survey.named:
        names = ", ".join(map(str, survey.services))
        yield "warning", f"checked as a new release beside {names}: name one of them to check its upgrade"


def _crds(survey: Survey) -> Iterator[Result]:
    def served(group: str, plural: str) -> bool:
        """Any user may ask this, while few may read a CRD."""
        resources = dig(survey.cluster.get(f"/apis/{group}/v1"), "resources", default=[])
        return any(resource["name"] == plural for resource in resources)

    for value, owner, group, plural in (
        ("monitoring.podMonitor", "the Prometheus operator", "monitoring.coreos.com", "podmonitors"),
        ("monitoring.alerts", "the Prometheus operator", "monitoring.coreos.com", "prometheusrules"),
        ("httpRoute.enabled", "the Gateway API", "gateway.networking.k8s.io", "httproutes"),
    ):
        if dig(survey.values, *value.split(".")) and not served(group, plural):
            yield "failed", f"{value} needs {owner}'s {plural} CRD"
    try:
        crd = survey.cluster.get("/apis/apiextensions.k8s.io/v1/customresourcedefinitions/rayservices.ray.io")
    except ForbiddenError:
        if served("ray.io", "rayservices"):
            raise
        crd = None
    if crd is None and survey.brings_operator:
        yield "ok", "covrage-stack will add the RayService CRD"
    elif crd is None:
        yield "failed", f"there is no RayService CRD: {_GET_KUBERAY}"
    elif _too_old(crd):
        yield "failed", "the RayService CRD is too old, and Helm never updates one: apply KubeRay 1.7's CRDs"
    else:
        yield "ok", "the RayService CRD is there"


def _too_old(crd: Object) -> bool:
    versions = {version["name"]: version for version in dig(crd, "spec", "versions", default=[])}
    spec = dig(versions.get("v1"), "schema", "openAPIV3Schema", "properties", "spec", "properties")
    fields = dig(spec, "rayClusterConfig", "properties")
    newest = (("authOptions", "secretName"), ("autoscalerOptions", "args"))
    lacking = any(dig(fields, section, "properties", name) is None for section, name in newest)
    return "v1" not in versions or bool(fields and lacking)


def _operator(survey: Survey) -> Iterator[Result]:
    cluster = survey.cluster
    operators = [found for found in cluster.items("/apis/apps/v1/deployments") if _is_operator(found)]
    watching = [found for found in operators if _watches(cluster, found)]
    foreign = [found for found in watching if not survey.owns(found)]
    if survey.brings_operator and foreign:
        yield "failed", f"KubeRay is already there ({_names(foreign)}): use the covrage chart, or turn the stack's off"
    elif survey.brings_operator and not watching:
        yield "ok", "covrage-stack will add the KubeRay operator"
    elif not operators:
        yield "failed", f"there is no KubeRay operator: {_GET_KUBERAY}"
    elif not watching:
        yield "failed", f"KubeRay ({_names(operators)}) does not watch the namespace {cluster.namespace}"
    elif not any(dig(found, "status", "readyReplicas") for found in watching):
        yield "failed", f"KubeRay ({_names(watching)}) has no ready pod"
    else:
        yield "ok", f"KubeRay is running ({_names(watching)})"


def _names(objects: list[Object]) -> str:
    return ", ".join(f"{found['metadata']['namespace']}/{found['metadata']['name']}" for found in objects)


def _is_operator(deployment: Object) -> bool:
    labels = dig(deployment, "metadata", "labels", default={})
    return deployment["metadata"]["name"] == "kuberay-operator" or "kuberay-operator" in labels.values()


def _watches(cluster: Cluster, operator: Object) -> bool:
    """KubeRay ignores its other flags if it has a configuration file."""
    pod = operator["spec"]["template"]["spec"]
    words = " ".join(word for each in pod["containers"] for word in (*each.get("command", []), *each.get("args", [])))
    if file := re.search(r"-config[= ](\S+)", words):
        watched = dig(_configuration(cluster, operator, PurePosixPath(file[1]).name), "watchNamespace")
    else:
        watched = (flag := re.search(r"-watch-namespace[= ](\w\S*)", words)) and flag[1]
    return not watched or cluster.namespace in str(watched).split(",")


def _configuration(cluster: Cluster, operator: Object, file: str) -> object:
    for volume in operator["spec"]["template"]["spec"].get("volumes", []):
        if name := dig(volume, "configMap", "name"):
            found = cluster.get(f"/api/v1/namespaces/{operator['metadata']['namespace']}/configmaps/{name}")
            # An operator that cannot parse the file does not start, and is reported for that.
            with suppress(yaml.YAMLError):
                if text := dig(found, "data", file):
                    return yaml.safe_load(text)
    return None


def _capacity(survey: Survey) -> Iterator[Result]:
    wanted, gpu = survey.pods, survey.values["gpuResource"]
    machines, running = read_nodes(survey.cluster)
    replaced = [pod for pod in running if survey.owns(pod) and label(pod, "app.kubernetes.io/part-of") == "covrage"]
    nodes = free_nodes(machines, [pod for pod in running if pod not in replaced])
    asked = sum(pods.count * pods.requests.get(gpu, 0) for pods in wanted)
    free = sum(max(node.free.get(gpu, 0), 0) for node in nodes if not node.closed)
    if asked and not any(node.offers(gpu) for node in nodes):
        yield "failed", f"GPUs: {asked} asked, and no node offers {gpu}: is the device plugin installed?"
    elif asked:
        yield "ok" if free >= asked else "failed", f"GPUs: {asked} asked, {free} free"
    faults, left = place(wanted, nodes, gpu)
    for name, fault in faults.items():
        yield "failed", f"{name}: {fault}"
    if faults:
        return
    yield from _certainty(wanted, nodes, gpu, upgrade=bool(replaced))
    for name, fault in place(survey.clients, left, gpu)[0].items():
        yield "warning", f"{name}: {fault}"
    ray_pods = [pods for pods in wanted if pods.name == "head" or pods.name.startswith("workers.")]
    beside = free_nodes(machines, running) if replaced else left
    if survey.values["upgradeStrategy"] == "NewCluster" and place(ray_pods, beside, gpu)[0]:
        yield "warning", "a second Ray cluster would not fit, so a new image needs upgradeStrategy=None"


def _certainty(wanted: list[Pods], nodes: list[Node], gpu: str, upgrade: bool) -> Iterator[Result]:
    """Says whether pods that can be packed onto the nodes are also sure to be placed there."""
    crowded = crowded_out(wanted, nodes, gpu)
    on_gpus = {pods.name for pods in wanted if gpu in pods.requests}
    for name, rivals in crowded.items():
        if rivals is None:
            yield "warning", f"not checked: {name} fits, but there are too many placements to tell if it always will"
            continue
        if name in on_gpus and not on_gpus.issuperset(rivals):
            advice = f"give the GPU nodes the taint {gpu}:NoSchedule, and the other pods room elsewhere"
        else:
            advice = "add room, or keep them apart with nodeSelector"
        cause = f"{name}: fits only if the scheduler does not give its room to {', '.join(rivals)}"
        # A release that is running has been placed once, and most upgrades move no pod.
        yield "warning" if upgrade else "failed", f"{cause}: {advice}"
    if not crowded:
        yield "ok", f"all {sum(pods.count for pods in wanted)} pods fit, in whatever order they are placed"
    for pods in wanted:
        if any(dig(pods.spec, "affinity", key, _REQUIRED) for key in ("podAffinity", "podAntiAffinity")):
            yield "warning", f"not checked: the affinity of {pods.name} to other pods"


def _shares(survey: Survey) -> Iterator[Result]:
    """Warns if a role reserves less GPU than its model takes. Even shares are safe with one replica of each role."""
    name = survey.values["profile"]
    qwen = Settings(**survey.values["settings"], profile=name).qwen
    for role in PROFILES[name].roles if PROFILES[name].needs_gpu else ():
        gpus, share = float(survey.values["deployments"][role]["gpus"]), qwen.deployed(role, name).memory_share
        if 0 < gpus < share:
            yield "warning", f"deployments.{role}.gpus is {gpus:g}, and its model takes {share:g} of a GPU"

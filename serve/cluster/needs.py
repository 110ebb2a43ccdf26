"""The pods, volumes and Secrets that the chart's values need. Tests compare them with what Helm renders."""

import math
import re
from collections import defaultdict
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import Any

from kubernetes.utils import parse_quantity

from cascade.errors import SettingsError
from cascade.settings.layers import merge
from cascade.settings.profiles import PROFILES, ROLES
from serve.cluster.kube import dig

Values = dict[str, Any]

_PLACEMENT = ("nodeSelector", "tolerations", "affinity", "runtimeClassName")

_USER = 10001
_SERVER_USERS = {"s3": 1000, "redis": 999}
_LEAST_PRIVILEGE = {
    "allowPrivilegeEscalation": False,
    "readOnlyRootFilesystem": True,
    "capabilities": {"drop": ["ALL"]},
}
_GPU_LABELS = (
    "feature.node.kubernetes.io/pci-10de.present",
    "cloud.google.com/gke-accelerator",
    "k8s.amazonaws.com/accelerator",
    "karpenter.k8s.aws/instance-gpu-count",
    "kubernetes.azure.com/accelerator",
)
_WITHOUT_GPUS = [
    {"key": "nvidia.com/gpu.present", "operator": "NotIn", "values": ["true"]},
    *({"key": key, "operator": "DoesNotExist"} for key in _GPU_LABELS),
]
PREFERRED = "preferredDuringSchedulingIgnoredDuringExecution"


@dataclass(frozen=True)
class Pods:
    """Pods of one kind."""

    name: str
    count: int
    spec: Values
    """The parts of their spec that admission and the scheduler judge: images, sizes, users and placement."""

    @cached_property
    def requests(self) -> dict[str, Decimal]:
        return self.total("requests")

    def total(self, side: str) -> dict[str, Decimal]:
        """What one pod takes from a node or a quota: its `requests`, or its `limits`."""

        def asked(container: Values) -> dict[str, Decimal]:
            resources = container.get("resources", {})
            return amounts({**resources.get("limits", {}), **resources.get(side, {})})

        starters = self.spec.get("initContainers", [])
        sidecars = [container for container in starters if container.get("restartPolicy") == "Always"]
        total: dict[str, Decimal] = defaultdict(Decimal)
        for container in (*self.spec["containers"], *sidecars):
            for resource, amount in asked(container).items():
                total[resource] += amount
        for container in starters:
            for resource, amount in asked(container).items():
                total[resource] = max(total[resource], amount)
        for resource, amount in amounts(self.spec.get("overhead")).items():
            total[resource] += amount
        return {resource: amount for resource, amount in total.items() if amount}


def amounts(quantities: Values | None) -> defaultdict[str, Decimal]:
    return defaultdict(Decimal, {name: parse_quantity(amount) for name, amount in (quantities or {}).items()})


def pods_needed(values: Values) -> list[Pods]:
    """The pods that start with the release."""
    head = _pods("head", 1, values["head"], values)
    head.spec["containers"].append(_container("autoscaler", {"cpus": 0.1, "memory": "512Mi"}, values))
    workers = [_workers(group, deployments, values) for group, deployments in _by_group(values).items()]
    servers = [_pods(name, 1, server, values) for name, server in _bundled(values).items()]
    return [head, *workers, *servers]


def clients_needed(values: Values) -> list[Pods]:
    """The pods that come and go, on the nodes of the `cpu` group."""
    sizes = {"helm test": (0.25, "512Mi")}
    if values["loadTest"]["enabled"]:
        sizes["loadTest"] = 0.25, "1Gi"
    if (backup := values.get("backup", {})).get("enabled"):
        sizes["backup"] = backup.get("cpus", 0.5), backup.get("memory", "1Gi")
    given = {**values["workers"]["cpu"], "disk": None, "gpus": 0}
    return [_pods(name, 1, {**given, "cpus": cpus, "memory": memory}, values) for name, (cpus, memory) in sizes.items()]


def volumes_needed(values: Values) -> dict[str, Values]:
    volumes = {name: server["volume"] for name, server in _bundled(values).items()}
    if values["store"]["type"] == "volume":
        volumes["store"] = values["store"]["volume"]
    if values["modelCache"]["enabled"]:
        volumes["model-cache"] = values["modelCache"]["volume"]
    return volumes


def secrets_needed(values: Values) -> dict[str, set[str]]:
    """The Secrets that the chart expects to find, each with the keys that pods read from it by name."""
    credentials = ["write-keys", "read-keys", "auth_token"]
    own_keys = {"milvus": ["milvus-password"], "s3": ["s3-access-key", "s3-secret-key"], "redis": ["redis-password"]}
    credentials += [key for server in _bundled(values) for key in own_keys[server]]
    backup = values.get("backup", {})
    named = [
        *((name, []) for name in values["image"]["pullSecrets"]),
        (values["credentials"]["existingSecret"], credentials),
        (values["credentials"].get("galleryKeysSecret"), ["gallery-keys"]),
        (values["huggingFace"]["existingSecret"], ["token"]),
        (values["store"].get("sources", {}).get("existingSecret"), []),
        (backup.get("enabled") and backup.get("existingSecret"), []),
    ]
    for server, keys in (("milvus", ["token"]), ("store", []), ("redis", ["password"])):
        named.append((values[server].get(values[server]["type"], {}).get("existingSecret"), keys))
    for variable in values["pods"]["env"]:
        if (source := dig(variable, "valueFrom", "secretKeyRef")) and not source.get("optional"):
            named.append((source.get("name"), [source.get("key", "")]))
    for volume in values["pods"]["volumes"]:
        if (source := volume.get("secret")) and not source.get("optional"):
            named.append((source.get("secretName"), []))
    needed: dict[str, set[str]] = {}
    for name, keys in named:
        if name:
            needed.setdefault(name, set()).update(keys)
    return dict(sorted(needed.items()))


def _bundled(values: Values) -> dict[str, Values]:
    servers = {"milvus": values["milvus"], "s3": values["store"], "redis": values["redis"]}
    return {name: server["bundled"] for name, server in servers.items() if server["type"] == "bundled"}


def _by_group(values: Values) -> dict[str, dict[str, Values]]:
    unused = set(ROLES).difference(PROFILES[values["profile"]].roles)
    remote = [role for role, server in values["settings"].get("remote", {}).items() if server.get("url")]
    groups: dict[str, dict[str, Values]] = {}
    for name, deployment in values["deployments"].items():
        if name in remote and name != "transcriber":
            groups.setdefault("cpu", {})[name] = {**deployment, "gpus": 0}
        elif name not in unused:
            groups.setdefault(deployment.get("workers", "cpu"), {})[name] = deployment
    return groups


def _workers(name: str, deployments: dict[str, Values], values: Values) -> Pods:
    if (group := values["workers"].get(name)) is None:
        raise SettingsError(f"bad values: deployments.{next(iter(deployments))}.workers: there is no workers.{name}")
    count = group["minPods"]
    for resource in ("cpus", "gpus"):
        # KubeRay rounds a pod's CPUs up for Ray.
        has, asked = math.ceil(_number(group, resource)), Decimal(0)
        for role, deployment in deployments.items():
            if deployment["minReplicas"] > deployment["maxReplicas"]:
                raise SettingsError(f"bad values: deployments.{role}: minReplicas is above maxReplicas")
            if _number(deployment, resource) > has:
                raise SettingsError(
                    f"bad values: deployments.{role}.{resource} is more than a pod of workers.{name} has"
                )
            asked += deployment["minReplicas"] * _number(deployment, resource)
        count = max(count, math.ceil(asked / (has or 1)))
    if count > group["maxPods"]:
        raise SettingsError(f"bad values: workers.{name} needs {count} pods, and maxPods is {group['maxPods']}")
    return _pods(f"workers.{name}", count, group, values)


def _number(section: Values, key: str) -> Decimal:
    return Decimal(str(section.get(key, 0)))


def _pods(name: str, count: int, given: Values, values: Values) -> Pods:
    security: Values = {"runAsNonRoot": True, "fsGroupChangePolicy": "OnRootMismatch"}
    security["seccompProfile"] = {"type": "RuntimeDefault"}
    if "user" in given or not dig(values, "admission", "assignedUsers"):
        security |= dict.fromkeys(
            ("runAsUser", "runAsGroup", "fsGroup"), given.get("user", _SERVER_USERS.get(name, _USER))
        )
    spec: Values = {"containers": [_container("main", given, values)], "securityContext": security}
    spec |= {key: given[key] for key in _PLACEMENT if key in given}
    if priority := values["pods"].get("priorityClassName"):
        spec["priorityClassName"] = priority
    if given.get("gpus"):
        toleration = {"key": values["gpuResource"], "operator": "Exists", "effect": "NoSchedule"}
        return Pods(name, count, {**spec, "tolerations": [*given.get("tolerations", []), toleration]})
    terms = dig(given, "affinity", "nodeAffinity", PREFERRED, default=[])
    terms = [*terms, {"weight": 100, "preference": {"matchExpressions": _WITHOUT_GPUS}}]
    return Pods(name, count, merge(spec, {"affinity": {"nodeAffinity": {PREFERRED: terms}}}))


def _container(name: str, given: Values, values: Values) -> Values:
    keys = {"cpu": "cpus", "memory": "memory", "ephemeral-storage": "disk", values["gpuResource"]: "gpus"}
    requests = {resource: str(given[key]) for resource, key in keys.items() if given.get(key)}
    unlimited = {"cpu"} if dig(values, "admission", "diskLimits") else {"cpu", "ephemeral-storage"}
    limits = {resource: amount for resource, amount in requests.items() if resource not in unlimited}
    if dig(values, "admission", "cpuLimits"):
        limits["cpu"] = str(math.ceil(_number(given, "cpus")))
    return {
        "name": name,
        "image": _mirrored(given.get("image") or _image(values), values),
        "resources": {"requests": requests, "limits": limits},
        "securityContext": merge(_LEAST_PRIVILEGE, given.get("securityContext", {})),
    }


def _image(values: Values) -> str:
    """The default tag is the chart's to choose. Any other than `latest` will do for admission."""
    return f"{values['image']['repository'] or 'covrage'}:{values['image']['tag'] or 'default'}"


def _mirrored(image: str, values: Values) -> str:
    registry = dig(values, "global", "imageRegistry", default="").rstrip("/")
    if not registry or image.startswith(f"{registry}/"):
        return image
    return f"{registry}/{re.sub(r'^([^/]*[.:][^/]*|localhost)/', '', image)}"

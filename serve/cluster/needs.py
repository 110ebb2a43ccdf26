"""The pods, volumes and Secrets that the chart's values need. A test compares the counts with _layout.tpl's."""

import math
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

from kubernetes.utils import parse_quantity

from cascade.errors import SettingsError
from cascade.settings.profiles import PROFILES, ROLES

Values = dict[str, Any]

_AUTOSCALER = {"cpu": parse_quantity("0.1"), "memory": parse_quantity("512Mi")}


@dataclass(frozen=True)
class Pods:
    """Pods of one kind."""

    name: str
    count: int
    requests: dict[str, Decimal]
    placement: dict[str, Any] = field(default_factory=dict)
    """`nodeSelector`, `tolerations`, `affinity` and `runtimeClassName`, as in a pod's spec."""


def pods_needed(values: Values) -> list[Pods]:
    """The pods that start with the release."""
    head = _pods("head", 1, values["head"], values)
    for resource, amount in _AUTOSCALER.items():
        head.requests[resource] += amount
    workers = [_workers(group, deployments, values) for group, deployments in _by_group(values).items()]
    servers = [_pods(name, 1, server, values) for name, server in _bundled(values).items()]
    return [head, *workers, *servers]


def clients_needed(values: Values) -> list[Pods]:
    """The pods that come later to call the API, on the nodes of the `cpu` group."""
    memories = {"helm test": "512Mi", **({"loadTest": "1Gi"} if values["loadTest"]["enabled"] else {})}
    given = {**values["workers"]["cpu"], "cpus": 0.25, "disk": None, "gpus": 0}
    return [_pods(name, 1, {**given, "memory": memory}, values) for name, memory in memories.items()]


def volumes_needed(values: Values) -> dict[str, Values]:
    volumes = {name: server["volume"] for name, server in _bundled(values).items()}
    if values["store"]["type"] == "volume":
        volumes["store"] = values["store"]["volume"]
    if values["modelCache"]["enabled"]:
        volumes["model-cache"] = values["modelCache"]["volume"]
    return volumes


def secrets_needed(values: Values) -> list[str]:
    """The Secrets that the chart expects to find."""
    names = [
        *values["image"]["pullSecrets"],
        *(values[key]["existingSecret"] for key in ("credentials", "huggingFace")),
        values["credentials"].get("galleryKeysSecret"),
        values["store"].get("sources", {}).get("existingSecret"),
    ]
    names += [values[key].get(values[key]["type"], {}).get("existingSecret") for key in ("milvus", "store", "redis")]
    return sorted(set(filter(None, names)))


def _bundled(values: Values) -> dict[str, Values]:
    servers = {"milvus": values["milvus"], "s3": values["store"], "redis": values["redis"]}
    return {name: server["bundled"] for name, server in servers.items() if server["type"] == "bundled"}


def _by_group(values: Values) -> dict[str, dict[str, Values]]:
    unused = set(ROLES).difference(PROFILES[values["profile"]].roles)
    remote = [role for role, server in values["settings"].get("remote", {}).items() if server.get("url")]
    groups: dict[str, dict[str, Values]] = {}
    for name, deployment in values["deployments"].items():
        if name in remote:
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
    gpu = values["gpuResource"]
    keys = {"cpu": "cpus", "memory": "memory", "ephemeral-storage": "disk", gpu: "gpus"}
    requests = {resource: parse_quantity(str(given[key])) for resource, key in keys.items() if given.get(key)}
    placement: Values = {
        key: given[key] for key in ("nodeSelector", "tolerations", "affinity", "runtimeClassName") if key in given
    }
    if gpu in requests:
        toleration = {"key": gpu, "operator": "Exists", "effect": "NoSchedule"}
        placement["tolerations"] = [*given.get("tolerations", []), toleration]
    return Pods(name, count, requests, placement)

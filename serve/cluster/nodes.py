"""Works out whether pods would find a node, by the scheduler's hard rules for nodes."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from kubernetes.utils import parse_quantity

from serve.cluster.kube import Object, condition, dig
from serve.cluster.needs import Pods

Amounts = defaultdict[str, Decimal]

_WORDS = {"cpu": "too little CPU free", "memory": "too little memory free", "ephemeral-storage": "too little disk free"}


@dataclass
class Node:
    spec: Object
    free: Amounts

    @property
    def closed(self) -> str | None:
        """Why the node takes no pod at all, or None if it does take pods."""
        if dig(self.spec, "spec", "unschedulable"):
            return "cordoned"
        return "not ready" if condition(dig(self.spec, "status"), "Ready").get("status", "True") != "True" else None

    def refusal(self, pods: Pods, gpu: str) -> str | None:
        if gpu in pods.requests and not parse_quantity(dig(self.spec, "status", "allocatable", gpu, default=0)):
            return "no GPU"
        if self.closed:
            return self.closed
        if not _selected(self.spec, pods.placement):
            return "not matched by nodeSelector or affinity"
        for taint in dig(self.spec, "spec", "taints", default=[]):
            tolerated = any(_tolerates(toleration, taint) for toleration in pods.placement.get("tolerations", []))
            if taint["effect"] != "PreferNoSchedule" and not tolerated:
                return f"taint {taint['key']}={taint.get('value', '')}:{taint['effect']} needs a toleration"
        for resource in sorted(pods.requests, key=lambda name: name != gpu):
            if self.free.get(resource, Decimal("Infinity")) < pods.requests[resource]:
                return _WORDS.get(resource, "no GPU free")
        return None


def free_nodes(nodes: list[Object], pods: list[Object]) -> list[Node]:
    """Each node, less what its pods have reserved."""
    by_name = {node["metadata"]["name"]: Node(node, _amounts(dig(node, "status", "allocatable"))) for node in nodes}
    for pod in pods:
        node = by_name.get(dig(pod, "spec", "nodeName"))
        if node and dig(pod, "status", "phase") not in ("Succeeded", "Failed"):
            _take(node, _reserved(pod["spec"]))
    return list(by_name.values())


def place(wanted: list[Pods], nodes: list[Node], gpu: str) -> dict[str, str]:
    """Takes the pods' room from `nodes`, and says for each kind that does not fit why not."""

    def open_to(pods: Pods) -> list[Node]:
        return [node for node in nodes if not node.refusal(pods, gpu)]

    faults = {}
    # The pods with the fewest possible nodes go first, so that a pod that fits anywhere does not take their node.
    for pods in sorted(
        wanted, key=lambda pods: (gpu not in pods.requests, len(open_to(pods)), -pods.requests["memory"])
    ):
        for placed in range(pods.count):
            if not (candidates := open_to(pods)):
                causes = Counter(node.refusal(pods, gpu) for node in nodes).most_common()
                why = "; ".join(f"{count} {'node' if count == 1 else 'nodes'}: {cause}" for cause, count in causes)
                faults[pods.name] = f"room for {placed} of {pods.count} pods ({why or 'there are no nodes'})"
                break
            best = min(candidates, key=lambda node: (node.free.get(gpu, 0), node.free.get("memory", 0)))
            _take(best, pods.requests)
    return faults


def _take(node: Node, amounts: dict[str, Decimal]) -> None:
    for resource in amounts.keys() & node.free.keys():
        node.free[resource] -= amounts[resource]


def _amounts(quantities: Object | None) -> Amounts:
    return defaultdict(Decimal, {name: parse_quantity(amount) for name, amount in (quantities or {}).items()})


def _reserved(spec: Object) -> Amounts:
    def asked(container: Object) -> Amounts:
        resources = dig(container, "resources", default={})
        return _amounts({**dig(resources, "limits", default={}), **dig(resources, "requests", default={})})

    starters = dig(spec, "initContainers", default=[])
    sidecars = [container for container in starters if container.get("restartPolicy") == "Always"]
    total = _amounts(spec.get("overhead"))
    for container in (*spec["containers"], *sidecars):
        for resource, amount in asked(container).items():
            total[resource] += amount
    for container in starters:
        for resource, amount in asked(container).items():
            total[resource] = max(total[resource], amount)
    return total


def _tolerates(toleration: Object, taint: Object) -> bool:
    if toleration.get("effect") not in (None, "", taint["effect"]):
        return False
    if toleration.get("operator") == "Exists":
        return toleration.get("key") in (None, "", taint["key"])
    return bool(toleration.get("key") == taint["key"] and toleration.get("value", "") == taint.get("value", ""))


def _selected(node: Object, placement: dict[str, Any]) -> bool:
    labels = dig(node, "metadata", "labels", default={})
    if not placement.get("nodeSelector", {}).items() <= labels.items():
        return False
    required = dig(placement, "affinity", "nodeAffinity", "requiredDuringSchedulingIgnoredDuringExecution")
    fields = {"metadata.name": node["metadata"]["name"]}
    return not required or any(
        all(_matches(rule, labels) for rule in term.get("matchExpressions", []))
        and all(_matches(rule, fields) for rule in term.get("matchFields", []))
        for term in required.get("nodeSelectorTerms", [])
    )


def _matches(rule: Object, labels: dict[str, str]) -> bool:
    label, operator, values = labels.get(rule.get("key", "")), rule.get("operator"), rule.get("values", [])
    if operator in ("Gt", "Lt"):
        if label is None or len(values) != 1 or not (label.isdecimal() and str(values[0]).isdecimal()):
            return False
        return int(label) > int(values[0]) if operator == "Gt" else int(label) < int(values[0])
    held = label is not None if operator in ("Exists", "DoesNotExist") else label in values
    return held == (operator in ("In", "Exists"))

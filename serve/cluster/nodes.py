"""Works out whether pods would find a node, by the scheduler's hard rules. The scheduler has no dry run to ask."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from kubernetes.utils import parse_quantity

from serve.cluster.kube import Cluster, Object, condition, dig
from serve.cluster.needs import PREFERRED, Pods, amounts

UNMATCHED = "not matched by nodeSelector or affinity"
_WORDS = {
    "cpu": "too little CPU free",
    "memory": "too little memory free",
    "ephemeral-storage": "too little disk free",
    "pods": "too many pods",
}


@dataclass(eq=False)
class Node:
    spec: Object
    free: defaultdict[str, Decimal]

    @property
    def name(self) -> str:
        return str(self.spec["metadata"]["name"])

    @property
    def closed(self) -> str | None:
        """Why the node takes no pod at all, or None if it does take pods."""
        if dig(self.spec, "spec", "unschedulable"):
            return "cordoned"
        return "not ready" if condition(dig(self.spec, "status"), "Ready").get("status", "True") != "True" else None

    def offers(self, resource: str) -> bool:
        return bool(parse_quantity(dig(self.spec, "status", "allocatable", resource, default=0)))

    def refusal(self, pods: Pods, gpu: str) -> str | None:
        if gpu in pods.requests and not self.offers(gpu):
            return "no GPU"
        if not _selected(self.spec, pods.spec):
            return UNMATCHED
        if self.closed:
            return self.closed
        for taint in dig(self.spec, "spec", "taints", default=[]):
            tolerated = any(_tolerates(toleration, taint) for toleration in pods.spec.get("tolerations", []))
            if taint["effect"] != "PreferNoSchedule" and not tolerated:
                return f"taint {taint['key']}={taint.get('value', '')}:{taint['effect']} needs a toleration"
        for resource in (*sorted(pods.requests, key=lambda name: name != gpu), "pods"):
            if self.free.get(resource, 0) < pods.requests.get(resource, 1):
                return "no GPU free" if resource == gpu else _WORDS.get(resource, f"too little {resource} free")
        return None

    def preference(self, pods: Pods) -> int:
        """The sum of the weights of the pods' preferred node affinity terms that the node matches."""
        terms = dig(pods.spec, "affinity", "nodeAffinity", PREFERRED)
        return sum(term.get("weight", 0) for term in terms or [] if _term_holds(term.get("preference", {}), self.spec))

    def less(self, requests: dict[str, Decimal]) -> "Node":
        """Returns the node with one more pod on it."""
        free = self.free.copy()
        for resource, amount in {**requests, "pods": Decimal(1)}.items():
            free[resource] -= amount
        return Node(self.spec, free)


def read_nodes(cluster: Cluster) -> tuple[list[Object], list[Object]]:
    """Returns the cluster's nodes, and the pods of all namespaces that hold room on them."""
    holding = "status.phase!=Succeeded,status.phase!=Failed,spec.nodeName!="
    return cluster.items("/api/v1/nodes"), cluster.items("/api/v1/pods", fieldSelector=holding)


def free_nodes(nodes: list[Object], pods: list[Object]) -> list[Node]:
    """Each node, less what its pods have reserved."""
    by_name = {node["metadata"]["name"]: Node(node, amounts(dig(node, "status", "allocatable"))) for node in nodes}
    for pod in pods:
        if (name := pod["spec"]["nodeName"]) in by_name:
            by_name[name] = by_name[name].less(Pods("", 1, pod["spec"]).requests)
    return list(by_name.values())


def refusals(pods: Pods, nodes: list[Node], gpu: str) -> str:
    causes = Counter(node.refusal(pods, gpu) for node in nodes).most_common()
    counted = (f"{count} {'node' if count == 1 else 'nodes'}: {cause}" for cause, count in causes)
    return "; ".join(counted) or "there are no nodes"


def place(wanted: list[Pods], nodes: list[Node], gpu: str) -> tuple[dict[str, str], list[Node]]:
    """Packs the pods. Returns why each kind that does not fit does not, and the nodes with the room that is left."""
    nodes, faults = list(nodes), {}

    def open_to(pods: Pods) -> list[Node]:
        return [node for node in nodes if not node.refusal(pods, gpu)]

    # The pods with the fewest possible nodes go first, so that a pod that fits anywhere does not take their node.
    for pods in sorted(
        wanted, key=lambda pods: (gpu not in pods.requests, len(open_to(pods)), -pods.requests["memory"])
    ):
        for placed in range(pods.count):
            if not (candidates := open_to(pods)):
                faults[pods.name] = f"room for {placed} of {pods.count} pods ({refusals(pods, nodes, gpu)})"
                break
            best = min(candidates, key=lambda node: (node.free.get(gpu, 0), node.free.get("memory", 0)))
            nodes[nodes.index(best)] = best.less(pods.requests)
    return faults, nodes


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
    return not required or any(_term_holds(term, node) for term in required.get("nodeSelectorTerms", []))


def _term_holds(term: Object, node: Object) -> bool:
    """A term without rules matches no node."""
    labels, fields = dig(node, "metadata", "labels", default={}), {"metadata.name": node["metadata"]["name"]}
    results = [_matches(rule, labels) for rule in term.get("matchExpressions", [])]
    results += [_matches(rule, fields) for rule in term.get("matchFields", [])]
    return bool(results) and all(results)


def _matches(rule: Object, labels: dict[str, str]) -> bool:
    label, operator, values = labels.get(rule.get("key", "")), rule.get("operator"), rule.get("values", [])
    if operator in ("Gt", "Lt"):
        if label is None or len(values) != 1 or not (label.isdecimal() and str(values[0]).isdecimal()):
            return False
        return int(label) > int(values[0]) if operator == "Gt" else int(label) < int(values[0])
    held = label is not None if operator in ("Exists", "DoesNotExist") else label in values
    return held == (operator in ("In", "Exists"))

"""What becomes of a RayService when KubeRay 1.7.0's operator reads it into its Go types and writes it back."""

import json
from copy import deepcopy
from functools import cache

from kubernetes.utils import parse_quantity

from tests.support.components import outside_data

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


def written_back(service):
    """As the API server then stores it, with the CRD's defaults."""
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

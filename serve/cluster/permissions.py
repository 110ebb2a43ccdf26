"""Whether this user may do what Helm does to install, upgrade and uninstall the release."""

from collections.abc import Iterator

from serve.cluster.kube import dig
from serve.cluster.needs import Values
from serve.cluster.survey import Result, Survey

_MANAGE = ("get", "create", "patch", "delete")
# Helm keeps its records in Secrets, and watches hooks. The chart looks at the claims that exist.
_MORE = {"secrets": ("list", "update"), "persistentvolumeclaims": ("list", "watch"), "jobs.batch": ("list", "watch")}
_RBAC = "rbac.authorization.k8s.io"
_OPERATOR = ("deployments.apps", "jobs.batch", "serviceaccounts", f"roles.{_RBAC}", f"rolebindings.{_RBAC}")
_OPERATOR_CLUSTER_WIDE = (
    "customresourcedefinitions.apiextensions.k8s.io",
    f"clusterroles.{_RBAC}",
    f"clusterrolebindings.{_RBAC}",
)


def verbs_needed(values: Values, brings_operator: bool) -> dict[str, tuple[str, ...]]:
    """The verbs for each resource in the namespace, which is named as `kubectl auth can-i` names it."""
    bundled = any(values[server]["type"] == "bundled" for server in ("milvus", "store", "redis"))
    used = {
        "rayservices.ray.io": True,
        "secrets": True,
        "persistentvolumeclaims": True,
        "serviceaccounts": not values["serviceAccount"].get("name"),
        "statefulsets.apps": bundled,
        "services": bundled,
        "configmaps": bundled or values["monitoring"]["dashboard"],
        "poddisruptionbudgets.policy": values["disruptionBudgets"]["enabled"],
        "networkpolicies.networking.k8s.io": values["networkPolicy"]["enabled"],
        "ingresses.networking.k8s.io": values["ingress"]["enabled"],
        "httproutes.gateway.networking.k8s.io": dig(values, "httpRoute", "enabled"),
        "podmonitors.monitoring.coreos.com": values["monitoring"]["podMonitor"],
        "prometheusrules.monitoring.coreos.com": values["monitoring"]["alerts"],
        "jobs.batch": values["loadTest"]["enabled"] or values["modelCache"].get("download"),
        "cronjobs.batch": dig(values, "backup", "enabled"),
    }
    resources = [*(name for name, needed in used.items() if needed), *(_OPERATOR if brings_operator else ())]
    return {name: (*_MANAGE, *_MORE.get(name, ())) for name in resources}


def permissions(survey: Survey) -> Iterator[Result]:
    asked = [(name, verbs, True) for name, verbs in verbs_needed(survey.values, survey.brings_operator).items()]
    if survey.brings_operator:
        asked += [(name, ("get", "create", "patch"), False) for name in _OPERATOR_CLUSTER_WIDE]
    if not survey.namespace_exists:
        asked.append(("namespaces", ("create",), False))
    lacking: dict[tuple[str, bool], list[str]] = {}
    for name, verbs, namespaced in asked:
        plural, _, group = name.partition(".")
        if denied := [verb for verb in verbs if not survey.cluster.may(verb, plural, group, namespaced)]:
            lacking.setdefault((", ".join(denied), namespaced), []).append(name)
    for (denied_verbs, namespaced), names in lacking.items():
        where = f"in the namespace {survey.cluster.namespace}" if namespaced else "in the cluster"
        advice = "; KubeRay's ClusterRole rayservice-editor-role grants that" if names == ["rayservices.ray.io"] else ""
        yield "failed", f"this user may not {denied_verbs} {', '.join(names)} {where}{advice}"
    if not lacking:
        yield "ok", "this user may install the release"

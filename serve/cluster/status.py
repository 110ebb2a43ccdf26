"""Shows each role of an installed release, and why one is not ready."""

from contextlib import suppress

import yaml

from cascade.errors import ForbiddenError, NotFoundError
from cascade.results import Answer
from serve.cluster.causes import is_ready, last_line, pod_fault, serve_fault
from serve.cluster.kube import Cluster, Object, condition, dig

_OURS = "app.kubernetes.io/part-of=covrage"
_RELEASE = "app.kubernetes.io/instance"


class Role(Answer):
    role: str
    ready: bool
    min_replicas: int = 1
    max_replicas: int = 1
    pods: int
    """The pods of its group. By default a model's pod holds one replica."""
    ready_pods: int
    reason: str | None = None
    """Why it is not ready, or why it has fewer pods than it wants."""
    upgrade: bool = False
    """Whether the role belongs to the Ray cluster that is to replace the one in service."""


class Release(Answer):
    release: str
    ready: bool
    notes: list[str]
    roles: list[Role]


def status(cluster: Cluster, release: str | None) -> list[Release]:
    services = cluster.items(f"/apis/ray.io/v1/namespaces/{cluster.namespace}/rayservices", labelSelector=_OURS)
    services = _labelled(services, _RELEASE, release) if release else services
    if not services:
        raise NotFoundError(
            f"there is no covrage release {release + ' ' if release else ''}in the namespace {cluster.namespace}"
        )
    pods = cluster.items(f"/api/v1/namespaces/{cluster.namespace}/pods", labelSelector=_OURS)
    return [
        _release(cluster, service, _labelled(pods, _RELEASE, service["metadata"]["labels"][_RELEASE]))
        for service in services
    ]


def _labelled(objects: list[Object], label: str, value: str | None) -> list[Object]:
    return [found for found in objects if value and dig(found, "metadata", "labels", label) == value]


def _release(cluster: Cluster, service: Object, pods: list[Object]) -> Release:
    sides = [dig(service, "status", side, default={}) for side in ("activeServiceStatus", "pendingServiceStatus")]
    current, *upgrade = [side for side in sides if side.get("rayClusterName")] or [{}]
    roles = _ray_roles(service, current, pods)
    for server in filter(None, dig(service, "metadata", "annotations", "covrage/bundled", default="").split(",")):
        roles.append(_plain_role(server, _labelled(pods, "app.kubernetes.io/component", server)))
    ready = all(role.ready for role in roles)
    for side in upgrade:
        roles += [role.model_copy(update={"upgrade": True}) for role in _ray_roles(service, side, pods)]
    notes = _notes(cluster, service, [current, *upgrade])
    waiting = (pod for side in upgrade for pod in _labelled(pods, "ray.io/cluster", side["rayClusterName"]))
    if any(condition(dig(pod, "status"), "PodScheduled").get("status") == "False" for pod in waiting):
        notes.append(
            "The new Ray cluster waits for room. Until it has some, the old one takes no change, and a rollback only "
            "starts another new one. Add room, or free the old one's at the cost of downtime: "
            f"`{_deletion(cluster, current)}`. To cancel instead, see Upgrade in docs/deployment.md."
        )
    return Release(release=service["metadata"]["labels"][_RELEASE], ready=ready, notes=notes, roles=roles)


def _notes(cluster: Cluster, service: Object, sides: list[Object]) -> list[str]:
    notes = []
    if (ready := condition(dig(service, "status"), "Ready")).get("reason") == "ValidationFailed":
        notes.append(f"KubeRay refused the RayService: {ready.get('message')}")
    elif not sides[0]:
        notes.append("KubeRay has made no Ray cluster yet: is its operator running? `covrage cluster check` tells.")
    if len(sides) > 1:
        notes.append("An upgrade is under way. The old Ray cluster serves until the new one is ready.")
    for side in sides:
        if (failure := condition(_cluster_status(cluster, side), "ReplicaFailure")).get("status") == "True":
            notes.append(f"KubeRay cannot create pods: {failure.get('message')}")
            if failure.get("reason") == "FailedCreateHeadPod":
                notes.append(
                    "Without a head pod, KubeRay ignores upgrades. Correct the values (see `admission`), upgrade, "
                    f"and then run `{_deletion(cluster, side)}`."
                )
    return notes


def _cluster_status(cluster: Cluster, side: Object) -> Object:
    """Returns the RayCluster's own status, as KubeRay copies it into the RayService only while there is a head pod."""
    own = None
    if name := side.get("rayClusterName"):
        with suppress(ForbiddenError):
            own = cluster.get(f"/apis/ray.io/v1/namespaces/{cluster.namespace}/rayclusters/{name}")
    return dict(dig(own, "status") or dig(side, "rayClusterStatus", default={}))


def _deletion(cluster: Cluster, side: Object) -> str:
    return f"kubectl -n {cluster.namespace} delete raycluster {side['rayClusterName']}"


def _plain_role(name: str, pods: list[Object]) -> Role:
    ready = sum(map(is_ready, pods))
    reason = None if ready else _first_fault(pods) or ("still starting" if pods else "it has no pod")
    return Role(role=name, ready=bool(ready), pods=len(pods), ready_pods=ready, reason=reason)


def _first_fault(pods: list[Object]) -> str | None:
    return next(filter(None, map(pod_fault, pods)), None)


def _ray_roles(service: Object, side: Object, pods: list[Object]) -> list[Role]:
    pods = _labelled(pods, "ray.io/cluster", side.get("rayClusterName"))
    head = _plain_role("head", _labelled(pods, "ray.io/node-type", "head"))
    config = yaml.safe_load(service["spec"]["serveConfigV2"])["applications"][0]
    application = dig(side, "applicationStatuses", config["name"], default={})
    groups = service["spec"]["rayClusterConfig"]["workerGroupSpecs"]
    group_of = {resource: group["groupName"] for group in groups for resource in group["resources"]}
    roles = [head]
    for deployment in config["deployments"]:
        (resource,) = deployment["ray_actor_options"]["resources"]
        own = _labelled(pods, "ray.io/group", group_of[resource])
        roles.append(_serve_role(deployment, application, own, head.ready, model=resource != "covrage-cpu"))
    return roles


def _serve_role(deployment: Object, application: Object, pods: list[Object], head: bool, model: bool) -> Role:
    name, bounds = deployment["name"], deployment["autoscaling_config"]
    state = dig(application, "serveDeploymentStatuses", name)
    if state:
        fault = serve_fault(state.get("status", ""), state.get("message", ""), model)
    elif application.get("status") == "DEPLOY_FAILED":
        fault = f"the application cannot be built: {last_line(application.get('message', ''))}"
    else:
        fault = "waiting for the application to be deployed" if head else "waiting for the Ray head"
    running = [pod for pod in pods if not pod_fault(pod)]
    # The status that Serve last reported can be older than a pod's end.
    if not running and (pods or bounds["min_replicas"]):
        fault = _first_fault(pods) or fault or "it has no pod"
    elif fault and fault.startswith("waiting for a pod"):
        fault = _first_fault(pods) or fault
    remark = f"one more pod is not running: {other}" if (other := _first_fault(pods)) else None
    return Role(
        role=name,
        ready=not fault,
        min_replicas=bounds["min_replicas"],
        max_replicas=bounds["max_replicas"],
        pods=len(pods),
        ready_pods=sum(map(is_ready, pods)),
        reason=fault or remark or (None if pods else "scaled to zero"),
    )

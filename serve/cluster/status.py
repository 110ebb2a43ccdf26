"""Shows each role of an installed release, and why one is not ready."""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache

import yaml

from cascade.errors import ForbiddenError, NotFoundError, UnavailableError
from cascade.results import Answer
from serve.cluster.causes import Nodes, gpu_resource, is_ready, is_unscheduled, last_line, pod_fault, serve_fault
from serve.cluster.kube import OURS, RELEASE, Cluster, Object, condition, dig, label
from serve.cluster.nodes import Node, free_nodes, read_nodes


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
    up_to_date: bool
    """Whether what runs is what was last installed. During an upgrade, the old Ray cluster can be ready."""
    notes: list[str]
    roles: list[Role]


def status(cluster: Cluster, release: str | None) -> list[Release]:
    services = cluster.items(cluster.local("rayservices", "ray.io"), labelSelector=OURS)
    services = _labelled(services, RELEASE, release) if release else services
    if not services:
        raise NotFoundError(
            f"there is no covrage release {release + ' ' if release else ''}in the namespace {cluster.namespace}"
        )
    pods = cluster.items(cluster.local("pods"), labelSelector=OURS)

    @cache
    def nodes() -> list[Node] | None:
        with suppress(ForbiddenError):
            return free_nodes(*read_nodes(cluster))
        return None

    return [
        _Reading(cluster, service, _labelled(pods, RELEASE, label(service, RELEASE)), nodes).release()
        for service in services
    ]


def wait(
    cluster: Cluster, release: str | None, seconds: float, report: Callable[[list[Release]], None], interval: float = 3
) -> list[Release]:
    """Returns the status once it has been `settled` twice in a row, or when the time is up.

    KubeRay asks Serve every two seconds, so its first report after a change in place is of the time before it.
    """
    deadline, found = time.monotonic() + seconds, status(cluster, release)
    while (left := deadline - time.monotonic()) > 0:
        report(before := found)
        time.sleep(min(interval, left))
        try:
            found = status(cluster, release)
        except UnavailableError:
            if left <= interval:
                raise
            continue
        if settled(before) and settled(found):
            break
    return found


def settled(releases: list[Release]) -> bool:
    return all(found.ready and found.up_to_date for found in releases)


def deletion_advice(cluster: Cluster, service: Object) -> str:
    name = service["metadata"]["name"]
    return (
        f"The RayService {name} is being deleted, and an install would vanish with it. Wait until it has gone. If "
        f"KubeRay has been removed, run `kubectl -n {cluster.namespace} patch rayservice {name} --type merge "
        """-p '{"metadata":{"finalizers":null}}'`."""
    )


def _labelled(objects: list[Object], name: str, value: str | None) -> list[Object]:
    return [found for found in objects if value and label(found, name) == value]


def _images(config: Object) -> dict[str | None, str]:
    groups = config["headGroupSpec"], *config["workerGroupSpecs"]
    return {group.get("groupName"): group["template"]["spec"]["containers"][0]["image"] for group in groups}


class _Reading:
    """One release at one moment. A side is the RayService's status of one of its Ray clusters."""

    def __init__(self, cluster: Cluster, service: Object, pods: list[Object], nodes: Nodes) -> None:
        self.cluster, self.service, self.pods, self.nodes = cluster, service, pods, nodes
        sides = [dig(service, "status", side, default={}) for side in ("activeServiceStatus", "pendingServiceStatus")]
        self.sides: list[Object] = [side for side in sides if side.get("rayClusterName")] or [{}]
        names = (side["rayClusterName"] for side in self.sides if side)
        self.ray_clusters = {name: self._if_allowed(cluster.local(f"rayclusters/{name}", "ray.io")) for name in names}
        servers = filter(None, dig(service, "metadata", "annotations", "covrage/bundled", default="").split(","))
        self.servers = {server: f"{service['metadata']['name']}-{server}" for server in servers}

    def release(self) -> Release:
        current, *upgrade = self.sides
        roles = [*self._ray_roles(current, replaced=bool(upgrade)), *map(self._server_role, self.servers)]
        obstacles, pending = list(self._obstacles(all(role.ready for role in roles))), list(self._pending())
        ready = not obstacles and all(role.ready for role in roles)
        for side in upgrade:
            roles += [role.model_copy(update={"upgrade": True}) for role in self._ray_roles(side, replaced=False)]
        notes = [*obstacles, *pending, *self._refused_pods(), *self._lack_of_room()]
        name = self.service["metadata"]["labels"][RELEASE]
        return Release(release=name, ready=ready, up_to_date=not pending, notes=notes, roles=roles)

    def _if_allowed(self, path: str, **query: str) -> Object | None:
        with suppress(ForbiddenError):
            return self.cluster.get(path, **query)
        return None

    def _obstacles(self, roles_are_ready: bool) -> Iterator[str]:
        """Yields what makes the release not ready, whatever its roles say."""
        ready = condition(dig(self.service, "status"), "Ready")
        if dig(self.service, "metadata", "deletionTimestamp"):
            yield deletion_advice(self.cluster, self.service)
        elif ready.get("reason") == "ValidationFailed":
            yield f"KubeRay refused the RayService: {ready.get('message')}"
        elif not self.sides[0]:
            yield "KubeRay has made no Ray cluster yet: is its operator running? `covrage cluster check` tells."
        elif roles_are_ready and ready.get("status") != "True":
            yield f"KubeRay says that the service is not ready: {ready.get('message') or ready.get('reason')}"

    def _pending(self) -> Iterator[str]:
        """Yields what has yet to happen before the release runs what was last installed."""
        current, *upgrade = self.sides
        running = dig(self.ray_clusters.get(current.get("rayClusterName")), "spec")
        kept = dig(self.service, "spec", "upgradeStrategy", "type") == "None"
        if upgrade:
            yield "An upgrade is under way. The old Ray cluster serves until the new one is ready."
        elif current and dig(self.service, "status", "observedGeneration") != self.service["metadata"]["generation"]:
            yield "KubeRay has not yet acted on the last change."
        elif running and kept and _images(running) != _images(self.service["spec"]["rayClusterConfig"]):
            yield f"The Ray cluster has older images or groups, and stays until `{self._deletion(current)}`."
        for server, name in self.servers.items():
            found = self._if_allowed(self.cluster.local(f"statefulsets/{name}", "apps")) or {}
            seen = dig(found, "status", "observedGeneration") == dig(found, "metadata", "generation")
            revisions = {label(pod, "controller-revision-hash") for pod in self._server_pods(server)}
            if found and (not seen or revisions - {dig(found, "status", "updateRevision")}):
                yield f"The pod of {server} has yet to be replaced."

    def _refused_pods(self) -> Iterator[str]:
        for side in self.sides:
            # KubeRay copies a RayCluster's status into the RayService only while there is a head pod.
            state = dig(self.ray_clusters.get(side.get("rayClusterName")), "status") or side.get("rayClusterStatus")
            if (failure := condition(state or {}, "ReplicaFailure")).get("status") == "True":
                yield f"KubeRay cannot create pods: {failure.get('message')}"
                if failure.get("reason") == "FailedCreateHeadPod":
                    yield (
                        "Without a head pod, KubeRay ignores upgrades. Correct the values (see `admission`), upgrade, "
                        f"and then run `{self._deletion(side)}`."
                    )

    def _lack_of_room(self) -> Iterator[str]:
        waiting = list(filter(is_unscheduled, self.pods))
        if len(self.sides) > 1 and _labelled(waiting, "ray.io/cluster", self.sides[1]["rayClusterName"]):
            yield (
                "The new Ray cluster waits for room. Until it has some, the old one takes no change, and a rollback "
                "only starts another new one. Add room, or free the old one's at the cost of downtime: "
                f"`{self._deletion(self.sides[0])}`. To cancel instead, see Upgrade in docs/deployment.md."
            )
        if gpu := next(filter(None, map(gpu_resource, waiting)), None):
            idle = {node.name for node in self.nodes() or [] if node.free.get(gpu, 0) > 0}
            beside = [pod for pod in self.pods if dig(pod, "spec", "nodeName") in idle and not gpu_resource(pod)]
            if names := [pod["metadata"]["name"] for pod in beside if pod["status"]["phase"] in ("Pending", "Running")]:
                yield (
                    f"Pods that need no GPU take room on nodes with a free one: {', '.join(names)}. Give those nodes "
                    f"the taint {gpu}:NoSchedule, and then delete these pods."
                )

    def _deletion(self, side: Object) -> str:
        return f"kubectl -n {self.cluster.namespace} delete raycluster {side['rayClusterName']}"

    def _server_pods(self, server: str) -> list[Object]:
        return _labelled(self.pods, "app.kubernetes.io/component", server)

    def _server_role(self, server: str) -> Role:
        role = self._plain_role(server, self._server_pods(server))
        if not role.pods:
            about = f"involvedObject.kind=StatefulSet,involvedObject.name={self.servers[server]},reason=FailedCreate"
            if events := dig(self._if_allowed(self.cluster.local("events"), fieldSelector=about), "items"):
                message = max(events, key=lambda event: event.get("lastTimestamp") or "")["message"]
                cause = message.partition("failed error: ")[2] or message
                return role.model_copy(update={"reason": f"its pod was refused: {cause}"})
        return role

    def _plain_role(self, name: str, pods: list[Object]) -> Role:
        ready = sum(map(is_ready, pods))
        reason = None if ready else self._first_fault(pods) or ("still starting" if pods else "it has no pod")
        return Role(role=name, ready=bool(ready), pods=len(pods), ready_pods=ready, reason=reason)

    def _first_fault(self, pods: list[Object]) -> str | None:
        return next(filter(None, (pod_fault(pod, self.nodes) for pod in pods)), None)

    def _ray_roles(self, side: Object, replaced: bool) -> list[Role]:
        """KubeRay stops asking Serve about a cluster that is being `replaced`, so that one is judged by its pods."""
        pods = _labelled(self.pods, "ray.io/cluster", side.get("rayClusterName"))
        head = self._plain_role("head", _labelled(pods, "ray.io/node-type", "head"))
        config = yaml.safe_load(self.service["spec"]["serveConfigV2"])["applications"][0]
        application = dig(side, "applicationStatuses", config["name"], default={})
        running = dig(self.ray_clusters.get(side.get("rayClusterName")), "spec")
        groups = (running or self.service["spec"]["rayClusterConfig"])["workerGroupSpecs"]
        group_of = {resource: group["groupName"] for group in groups for resource in group.get("resources", {})}
        roles = [head]
        for deployment in config["deployments"]:
            (resource,) = deployment["ray_actor_options"]["resources"]
            own = _labelled(pods, "ray.io/group", group_of.get(resource))
            # The old cluster may lack the role, or have it in a group whose name this user cannot read.
            if replaced and not own and not (running and resource in group_of):
                continue
            if state := dig(application, "serveDeploymentStatuses", deployment["name"]):
                fault = serve_fault(state.get("status", ""), state.get("message", ""), resource != "covrage-cpu")
            elif application.get("status") == "DEPLOY_FAILED":
                fault = f"the application cannot be built: {last_line(application.get('message', ''))}"
            elif head.ready:
                fault = None if replaced else "waiting for the application to be deployed"
            else:
                fault = "waiting for the Ray head"
            roles.append(self._serve_role(deployment, own, fault))
        return roles

    def _serve_role(self, deployment: Object, pods: list[Object], fault: str | None) -> Role:
        bounds, ready, trouble = deployment["autoscaling_config"], sum(map(is_ready, pods)), self._first_fault(pods)
        # The status that Serve last reported can be older than a pod's end.
        if not ready and (pods or bounds["min_replicas"]):
            runs = not all(pod_fault(pod, self.nodes) for pod in pods)
            fault = (fault or "its pod is not ready") if runs else (trouble or fault or "it has no pod")
        if fault and fault.startswith("waiting for a pod"):
            fault = trouble or fault
        remark = f"one more pod is not running: {trouble}" if trouble else None
        return Role(
            role=deployment["name"],
            ready=not fault,
            min_replicas=bounds["min_replicas"],
            max_replicas=bounds["max_replicas"],
            pods=len(pods),
            ready_pods=ready,
            reason=fault or remark or (None if pods else "scaled to zero"),
        )

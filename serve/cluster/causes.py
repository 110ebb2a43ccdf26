"""Turns what Kubernetes and Ray Serve report into plain words."""

import re
from collections.abc import Callable

from serve.cluster.kube import Object, condition, dig
from serve.cluster.needs import Pods
from serve.cluster.nodes import UNMATCHED, Node, refusals

Nodes = Callable[[], list[Node] | None]
"""Returns the cluster's nodes with their free room, or None if the user may not read them."""

# These match the scheduler's words and those of `Node.refusal`. A lack of room comes first, because it is about
# nodes that would otherwise do.
_UNSCHEDULED = (
    (r"(Insufficient|too little) memory", "no node has enough memory free"),
    (r"Insufficient cpu|too little CPU", "no node has enough CPU free"),
    (r"Insufficient ephemeral-storage|too little disk", "no node has enough disk free"),
    (r"(?i)too many pods", "no node has room for another pod"),
    (r"(?i)persistent ?volume|volume node affinity", "its volume is not ready"),
    (r"unschedulable|cordoned|not.ready", "the nodes are cordoned or not ready"),
    (r"taint", "the nodes have a taint that it does not tolerate"),
    (r"affinity|selector", "no node matches its nodeSelector or affinity"),
    (r"no GPU free", "no GPU free"),
)
_GPU = re.compile(r"\S+/(gpu|mig-\S+)")
_PULL_FAILURES = ("ErrImagePull", "ImagePullBackOff", "InvalidImageName", "ErrImageNeverPull")
_GPU_MEMORY = r"(?i)CUDA out of memory|torch\.OutOfMemoryError|free memory on device|KV cache|memory for the cache"
_HOST_MEMORY = r"(?i)OutOfMemoryError|low on memory|out of memory|OOM.?kill"


def is_ready(pod: Object) -> bool:
    leaving = dig(pod, "metadata", "deletionTimestamp")
    return not leaving and condition(dig(pod, "status"), "Ready").get("status") == "True"


def is_unscheduled(pod: Object) -> bool:
    return condition(dig(pod, "status"), "PodScheduled").get("status") == "False"


def gpu_resource(pod: Object) -> str | None:
    """Returns the name under which the pod asks for GPUs, or None if it asks for none."""
    asked = (name for each in pod["spec"]["containers"] for name in dig(each, "resources", "limits", default={}))
    return next(filter(_GPU.fullmatch, asked), None)


def pod_fault(pod: Object, nodes: Nodes) -> str | None:
    """Says what keeps the pod from running. Returns None if it runs, though it may not be ready yet."""
    status = dig(pod, "status", default={})
    if dig(pod, "metadata", "deletionTimestamp"):
        return "the pod is shutting down"
    if status.get("reason") == "Evicted":
        return f"the pod was evicted: {status.get('message', '')}"
    if is_unscheduled(pod):
        return _unscheduled(pod, nodes)
    starters = dig(status, "initContainerStatuses", default=[])
    for container in (*starters, *dig(status, "containerStatuses", default=[])):
        if not container.get("ready") and (fault := _container_fault(container, pod["metadata"])):
            return fault
    if any(dig(container, "state", "running") for container in starters):
        return "waiting for the Ray head"
    return (
        "the pod is starting: pulling its image or mounting its volumes" if status.get("phase") == "Pending" else None
    )


def _unscheduled(pod: Object, nodes: Nodes) -> str:
    message = re.split(r" (?:preemption:|no new claims)", condition(pod["status"], "PodScheduled").get("message", ""))[
        0
    ]
    if not (gpu := gpu_resource(pod)):
        return f"{_in_words(message)} ({message})"
    if (known := nodes()) is None:
        return f"{_by_counts(message, gpu)} ({message})"
    return _on_gpu_nodes(pod, known, gpu) or f"{_in_words(message)} ({message})"


def _in_words(causes: str) -> str:
    return next((words for pattern, words in _UNSCHEDULED if re.search(pattern, causes)), "no node takes it")


def _on_gpu_nodes(pod: Object, nodes: list[Node], gpu: str) -> str | None:
    """Judges only the nodes that have GPUs: in the scheduler's message, every other node lacks a GPU."""
    pods, nodes = Pods("", 1, pod["spec"]), [node for node in nodes if node.offers(gpu)]
    if not nodes:
        return f"no GPU free (no node offers {gpu})"
    causes = {node: node.refusal(pods, gpu) for node in nodes}
    if None in causes.values():
        return None
    matched = [node for node in nodes if causes[node] != UNMATCHED] or nodes
    idle = [str(causes[node]) for node in matched if node.free[gpu] >= pods.requests[gpu]]
    return f"{_in_words(' '.join(idle) or 'no GPU free')} (with GPUs, {refusals(pods, nodes, gpu)})"


def _by_counts(message: str, gpu: str) -> str:
    """Judges by the scheduler's message alone. It counts a node's room only if no other rule has refused the node."""
    counts = {cause: int(count) for count, cause in re.findall(r"[:,] (\d+) ([^,]+?)(?=\.?$|,|\. )", message)}
    if not (total := re.match(r"0/(\d+)", message)) or not (without := counts.get(f"Insufficient {gpu}")):
        return _in_words(message)
    others = {cause: count for cause, count in counts.items() if cause.startswith("node(s)")}
    if int(total[1]) - sum(others.values()) > without:
        return _in_words(" ".join(counts.keys() - others.keys()))
    return f"either {_in_words(' '.join(others))}, or no GPU is free" if others else "no GPU free"


def _container_fault(container: Object, pod: Object) -> str | None:
    waiting = dig(container, "state", "waiting", default={})
    ended = dig(container, "state", "terminated") or dig(container, "lastState", "terminated", default={})
    if waiting.get("reason") in _PULL_FAILURES:
        return f"cannot pull the image {container.get('image')}: check its name and image.pullSecrets"
    if waiting.get("reason") in ("CreateContainerConfigError", "CreateContainerError"):
        return f"the container cannot be created: {waiting.get('message')}"
    if ended.get("reason") == "OOMKilled":
        return "out of memory: the pod went over its limit, so raise its `memory`"
    if waiting.get("reason") == "CrashLoopBackOff" or dig(container, "state", "terminated", "exitCode"):
        logs = f"kubectl -n {pod['namespace']} logs {pod['name']} -c {container['name']}"
        return f"it crashed with exit code {ended.get('exitCode')}: see `{logs}`"
    return None


def serve_fault(state: str, message: str, model: bool) -> str | None:
    """Why a Serve deployment whose pods run is not serving."""
    if state in ("HEALTHY", "UPSCALING", "DOWNSCALING"):
        return None
    if re.search(_GPU_MEMORY, message):
        return f"out of memory on the GPU: {last_line(message)}"
    if re.search(_HOST_MEMORY, message):
        return "out of memory: Ray ended the replica, so raise its group's `memory`"
    if state != "UPDATING":
        return f"{'it failed to start' if state == 'DEPLOY_FAILED' else 'it is unhealthy'}: {last_line(message)}"
    if "to be scheduled" in message:
        return "waiting for a pod with room for the replica: see its group's maxPods"
    if "failed to start" in message or "Traceback" in message:
        return f"it failed to start, and is trying again: {last_line(message)}"
    return "model still loading" if model else "still starting"


def last_line(message: str) -> str:
    """Returns the last line without colour codes, since a traceback ends with its cause."""
    lines = re.sub(r"\x1b\[[0-9;]*m", "", message).strip().splitlines()
    return lines[-1].strip() if lines else "no cause was given"

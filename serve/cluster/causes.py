"""Turns what Kubernetes and Ray Serve report into plain words."""

import re

from serve.cluster.kube import Object, condition, dig

# The scheduler lists a cause for every node. A lack of room comes first, because it is about nodes that would do.
_UNSCHEDULED = (
    (r"Insufficient \S*(gpu|mig-)", "no GPU free"),
    (r"Insufficient memory", "no node has enough memory free"),
    (r"Insufficient cpu", "no node has enough CPU free"),
    (r"Insufficient ephemeral-storage", "no node has enough disk free"),
    (r"(?i)persistent ?volume|volume node affinity", "its volume is not ready"),
    (r"taint", "the nodes have a taint that it does not tolerate"),
    (r"affinity|selector", "no node matches its nodeSelector or affinity"),
)
_PULL_FAILURES = ("ErrImagePull", "ImagePullBackOff", "InvalidImageName", "ErrImageNeverPull")
_GPU_MEMORY = r"(?i)CUDA out of memory|torch\.OutOfMemoryError|free memory on device|KV cache|memory for the cache"
_HOST_MEMORY = r"(?i)OutOfMemoryError|low on memory|out of memory|OOM.?kill"


def is_ready(pod: Object) -> bool:
    leaving = dig(pod, "metadata", "deletionTimestamp")
    return not leaving and condition(dig(pod, "status"), "Ready").get("status") == "True"


def pod_fault(pod: Object) -> str | None:
    """Says what keeps the pod from running. Returns None if it runs, though it may not be ready yet."""
    status = dig(pod, "status", default={})
    if dig(pod, "metadata", "deletionTimestamp"):
        return "the pod is shutting down"
    if status.get("reason") == "Evicted":
        return f"the pod was evicted: {status.get('message', '')}"
    if (scheduled := condition(status, "PodScheduled")).get("status") == "False":
        message = scheduled.get("message", "")
        words = next((words for pattern, words in _UNSCHEDULED if re.search(pattern, message)), "no node takes it")
        return f"{words} ({message.split(' preemption:')[0]})"
    starters = dig(status, "initContainerStatuses", default=[])
    for container in (*starters, *dig(status, "containerStatuses", default=[])):
        if not container.get("ready") and (fault := _container_fault(container, pod["metadata"]["name"])):
            return fault
    if any(dig(container, "state", "running") for container in starters):
        return "waiting for the Ray head"
    return (
        "the pod is starting: pulling its image or mounting its volumes" if status.get("phase") == "Pending" else None
    )


def _container_fault(container: Object, pod: str) -> str | None:
    waiting = dig(container, "state", "waiting", default={})
    ended = dig(container, "state", "terminated") or dig(container, "lastState", "terminated", default={})
    if waiting.get("reason") in _PULL_FAILURES:
        return f"cannot pull the image {container.get('image')}: check its name and image.pullSecrets"
    if waiting.get("reason") in ("CreateContainerConfigError", "CreateContainerError"):
        return f"the container cannot be created: {waiting.get('message')}"
    if ended.get("reason") == "OOMKilled":
        return "out of memory: the pod went over its limit, so raise its `memory`"
    if waiting.get("reason") == "CrashLoopBackOff" or dig(container, "state", "terminated", "exitCode"):
        return f"it crashed with exit code {ended.get('exitCode')}: see `kubectl logs {pod} -c {container['name']}`"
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

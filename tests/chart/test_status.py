"""`covrage cluster status` on the real control plane. The tests write what kubelets and Ray Serve would report."""

import json
from copy import deepcopy

import pytest

from cascade.errors import NotFoundError
from serve.cluster.causes import pod_fault, serve_fault
from serve.cluster.kube import Cluster
from serve.cluster.status import settled, status, wait
from tests.chart.helm import render
from tests.chart.operator import RUNNING
from tests.support.cli import covrage
from tests.support.control_plane import GPU_TAINT
from tests.support.waiting import until

SERVICE = "demo-covrage"
NO_SERVERS = "milvus.type=external,milvus.external.uri=http://milvus.test,store.type=bucket,store.bucket.url=s3://b"
NOT_READY = {"conditions": [{"type": "Ready", "status": "False"}]}
SLOW = "Deployment 'reranker' in application 'covrage' has 1 replicas that have taken more than 30s to "
MODELS = ("embedder", "reranker", "generator")


def container(phase="Running", key="containerStatuses", **fields):
    found = {"name": "ray", "image": "example/covrage:7", "imageID": "", "restartCount": 0, "ready": False, **fields}
    return {"phase": phase, key: [found]}


def unscheduled(message):
    return {"phase": "Pending", "conditions": [{"type": "PodScheduled", "status": "False", "message": message}]}


def read(cluster, user=None):
    (release,) = status(Cluster(user or cluster.kubeconfig, None, None), None)
    return release


def faults(cluster, user=None):
    return {role.role: role.reason for role in read(cluster, user).roles if not role.ready}


def pod_of(cluster, group):
    (pod,) = cluster.all("Pod", f"ray.io/group={group}")
    return pod["metadata"]["name"]


def report(cluster, **application):
    """Changes what Serve says of the application."""
    side = {"applicationStatuses": {"covrage": application}}
    cluster.patch("RayService", SERVICE, "status", status={"activeServiceStatus": side})


def upgrade(cluster, *assignments):
    cluster.patch("RayService", SERVICE, spec=render("paper", NO_SERVERS, *assignments).one("RayService")["spec"])


def tenant(cluster):
    """A user who may read neither nodes nor RayClusters."""
    return cluster.user("view", rules=[{"apiGroups": ["ray.io"], "resources": ["rayservices"], "verbs": ["list"]}])


@pytest.fixture
def running(cluster, operator):
    cluster.add_nodes(cpu_nodes=3)
    assert operator.install("paper", NO_SERVERS) == []
    return cluster


@pytest.mark.parametrize(
    ("state", "reason"),
    [
        (unscheduled("pod has unbound immediate PersistentVolumeClaims."), "its volume is not ready"),
        (
            container("Pending", "initContainerStatuses", state={"waiting": {"reason": "ImagePullBackOff"}}),
            "cannot pull the image example/covrage:7",
        ),
        (
            container("Pending", "initContainerStatuses", state={"running": {"startedAt": "x"}}),
            "waiting for the Ray head",
        ),
        (container("Pending", state={"waiting": {"reason": "ContainerCreating"}}), "the pod is starting"),
        (
            container(state={"waiting": {"reason": "CreateContainerConfigError", "message": 'secret "hf" not found'}}),
            'the container cannot be created: secret "hf" not found',
        ),
        (container("Failed", state={"terminated": {"reason": "OOMKilled", "exitCode": 137}}), "out of memory"),
        (
            container(
                state={"waiting": {"reason": "CrashLoopBackOff"}}, lastState={"terminated": {"reason": "OOMKilled"}}
            ),
            "out of memory",
        ),
        (
            container("Failed", state={"terminated": {"reason": "Error", "exitCode": 2}}),
            "it crashed with exit code 2: see `kubectl -n video logs worker -c ray`",
        ),
        ({"phase": "Failed", "reason": "Evicted", "message": "low on ephemeral-storage"}, "the pod was evicted: low"),
    ],
)
def test_a_pod_that_does_not_run(state, reason):
    pod = {"metadata": {"name": "worker", "namespace": "video"}, "spec": {"containers": []}, "status": state}
    assert pod_fault(pod, lambda: None).startswith(reason)


@pytest.mark.parametrize(
    ("state", "message", "reason"),
    [
        ("UPDATING", "", "model still loading"),
        ("UPDATING", f"{SLOW}initialize.", "model still loading"),
        ("UPDATING", f"{SLOW}be scheduled.", "waiting for a pod with room"),
        ("DEPLOY_FAILED", "Traceback:\ntorch.OutOfMemoryError: CUDA out of memory.", "out of memory on the GPU"),
        ("UNHEALTHY", "Task was killed due to the node running low on memory.", "out of memory: Ray ended"),
        (
            "DEPLOY_FAILED",
            "Traceback:\n  ...\n\x1b[36mModelError\x1b[39m: gated\n",
            "it failed to start: ModelError: gated",
        ),
    ],
)
def test_a_replica_that_does_not_serve(state, message, reason):
    assert serve_fault(state, message, model=True).startswith(reason)


def test_a_healthy_release_and_its_bundled_servers(cluster, operator):
    cluster.add_nodes()
    cluster.add_storage_class()
    operator.install("paper")
    release = read(cluster)
    assert (release.release, settled([release]), release.notes, len(release.roles)) == ("demo", True, [], 11)
    assert {(role.ready, role.pods, role.ready_pods, role.reason) for role in release.roles} == {(True, 1, 1, None)}

    cluster.add("LimitRange", "usual", spec={"limits": [{"type": "Container", "default": {"cpu": "500m"}}]})
    cluster.patch("StatefulSet", f"{SERVICE}-milvus", spec={"template": {"metadata": {"annotations": {"a": "b"}}}})
    assert read(cluster).notes == ["The pod of milvus has yet to be replaced."]
    cluster.delete("Pod", f"{SERVICE}-milvus-0")
    reason = until(lambda: (found := faults(cluster).get("milvus", "")).startswith("its pod was refused") and found, 30)
    assert "must be less than or equal to cpu limit" in reason


@pytest.mark.parametrize(
    ("nodes", "reason", "to_a_tenant"),
    [
        (
            {"taints": [GPU_TAINT, {"key": "team", "effect": "NoSchedule"}]},
            "the nodes have a taint",
            "either the nodes",
        ),
        ({"memory": "16Gi"}, "no node has enough memory free", "no node has enough memory free"),
        ({"unschedulable": True}, "the nodes are cordoned", "either the nodes are cordoned"),
        ({"gpus": 0}, "no GPU free (no node offers", "no GPU free"),
    ],
)
def test_only_the_gpu_nodes_say_why_a_model_has_no_node(cluster, operator, nodes, reason, to_a_tenant):
    cluster.add_nodes(gpu_nodes=0)
    for number in range(3):
        cluster.add_node(f"gpu-{number}", **{"memory": "58Gi", "gpus": 1, "taints": [GPU_TAINT], **nodes})
    assert len(operator.install("paper", NO_SERVERS)) == 3
    for user, words in ((None, reason), (tenant(cluster), to_a_tenant)):
        found = faults(cluster, user)
        assert all(found[role].startswith(words) for role in MODELS), found


def test_a_cpu_pod_that_holds_a_gpu_nodes_room_is_named(cluster, operator):
    cluster.add_node("only", cpu="21", memory="256Gi", gpus=3)
    cluster.patch("Node", "only", "status", status={"allocatable": {"nvidia.com/gpu": "0"}})
    operator.install("paper", NO_SERVERS)
    cluster.patch("Node", "only", "status", status={"allocatable": {"nvidia.com/gpu": "3"}})
    until(lambda: len(operator.settle()) == 1)
    assert sum(reason.startswith("no node has enough CPU free") for reason in faults(cluster).values()) == 1
    (note,) = read(cluster).notes
    assert pod_of(cluster, "cpu") in note and "the taint nvidia.com/gpu:NoSchedule" in note


def test_serves_report_counts_only_while_pods_and_service_are_ready(running):
    reranker = pod_of(running, "reranker")
    running.patch("Pod", reranker, "status", status=NOT_READY)
    assert faults(running) == {"reranker": "its pod is not ready"} and not read(running).ready
    running.patch("Pod", reranker, "status", status=RUNNING)
    (ready,) = running.get("RayService", SERVICE)["status"]["conditions"]
    for reason, note in (("ZeroServeEndpoints", "is not ready: why"), ("ValidationFailed", "the RayService: why")):
        conditions = [{**ready, "status": "False", "reason": reason, "message": "why"}]
        running.patch("RayService", SERVICE, "status", status={"conditions": conditions})
        assert not read(running).ready and note in read(running).notes[0]
    running.patch("RayService", SERVICE, "status", status={"conditions": [ready]})
    assert read(running).ready

    ended = container("Failed", state={"terminated": {"reason": "OOMKilled", "exitCode": 137}})
    running.patch("Pod", reranker, "status", status={**ended, **NOT_READY})
    assert faults(running)["reranker"].startswith("out of memory")
    report(running, status="DEPLOY_FAILED", message="Traceback\nbad settings: top", serveDeploymentStatuses=None)
    assert faults(running)["api"] == "the application cannot be built: bad settings: top"


def test_roles_that_cannot_grow_or_have_no_pod(running, operator):
    another = deepcopy(running.get("Pod", pod_of(running, "reranker")))
    del another["spec"]["nodeName"]
    running.add("Pod", "another", another["metadata"]["labels"], spec=another["spec"])
    upgrade(running, "deployments.generator.minReplicas=0", "workers.generator.minPods=1")
    running.patch("RayService", SERVICE, spec={"upgradeStrategy": {"type": "None"}})
    operator.settle()
    report(
        running,
        status="RUNNING",
        serveDeploymentStatuses={
            name: {"status": "UPSCALING"} for name in ("api", "cascade", "ingestion", "gallery", "transcriber", *MODELS)
        },
    )
    (role,) = [role for role in read(running).roles if role.role == "reranker"]
    assert (role.ready, role.ready_pods, role.pods, role.max_replicas) == (True, 1, 2, 4)
    assert "no GPU free" in role.reason
    for group in ("generator", "embedder"):
        running.delete("Pod", pod_of(running, group))
    assert faults(running) == {"embedder": "it has no pod"}


def test_an_upgrade_that_renames_a_group_and_waits_for_gpus(running, operator):
    large = "workers.large.minPods=1,workers.large.maxPods=2,workers.large.cpus=6,workers.large.memory=40Gi"
    upgrade(running, f"{large},workers.large.disk=1Gi,workers.large.gpus=1,deployments.reranker.workers=large")
    assert read(running).notes == ["KubeRay has not yet acted on the last change."]
    assert len(operator.settle()) == 3
    for user in (tenant(running), None):
        release = read(running, user)
        assert release.ready and not release.up_to_date
        assert all(role.upgrade for role in release.roles if not role.ready)
    assert [role.ready_pods for role in release.roles if role.role == "reranker"] == [1, 0]
    assert faults(running)["reranker"].startswith("no GPU free")
    old = running.get("RayService", SERVICE)["status"]["activeServiceStatus"]["rayClusterName"]
    assert "upgrade is under way" in release.notes[0] and f"delete raycluster {old}`" in release.notes[1]

    def add_gpus(releases):
        if not running.get("Node", "more"):
            assert not settled(releases)
            running.add_node("more", cpu="32", memory="256Gi", gpus=3, taints=[GPU_TAINT])

    with operator.running():
        (release,) = wait(Cluster(running.kubeconfig, None, None), "demo", 120, add_gpus, interval=0.1)
    assert (release.ready, release.up_to_date, release.notes) == (True, True, [])


def test_a_new_image_that_the_strategy_none_does_not_roll_out(running, operator):
    upgrade(running, "upgradeStrategy=None,image.tag=next")
    operator.settle()
    release = read(running)
    assert release.ready and not release.up_to_date and "delete raycluster" in release.notes[0]


def test_a_release_without_a_ray_cluster_or_a_head(cluster, operator):
    cluster.add("LimitRange", "usual", spec={"limits": [{"type": "Container", "default": {"cpu": "500m"}}]})
    service = render("paper", NO_SERVERS).one("RayService")
    cluster.create({**service, "metadata": {**service["metadata"], "namespace": cluster.namespace}})
    assert "is its operator running?" in read(cluster).notes[0]
    operator.settle()
    cause, way_out = read(cluster).notes
    assert "cpu limit" in cause and f"kubectl -n {cluster.namespace} delete raycluster {SERVICE}-" in way_out
    assert faults(cluster, tenant(cluster))["head"] == "it has no pod"
    for namespace, release in (("elsewhere", None), (None, "other")):
        with pytest.raises(NotFoundError, match="no covrage release"):
            status(Cluster(cluster.kubeconfig, None, namespace), release)


def test_a_release_that_is_being_deleted_says_how_to_finish_that(running):
    running.delete("RayService", SERVICE)
    release = read(running)
    assert not release.ready and "is being deleted" in release.notes[0]
    running.patch("RayService", SERVICE, **json.loads(release.notes[0].split("'")[1]))
    assert not running.get("RayService", SERVICE)


def test_the_command(running):
    done = covrage("cluster", "status", "demo", "--wait", "--timeout", 1, "--json", "--kubeconfig", running.kubeconfig)
    assert json.loads(done.stdout)[0]["up_to_date"]
    report(running, serveDeploymentStatuses={"generator": {"status": "UPDATING"}})
    done = covrage("cluster", "status", "--wait", "--timeout", 1, env={"KUBECONFIG": running.kubeconfig}, check=False)
    lines = [" ".join(line.split()) for line in done.stdout.splitlines()]
    assert done.returncode == 1 and lines[0] == "demo: not ready"
    assert "generator 1 to 4 1/1 no model still loading" in lines
    assert done.stderr.splitlines() == ["demo: generator: model still loading", "Not ready and up to date after 1 s."]

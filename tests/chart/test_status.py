"""`covrage cluster status` for the rendered RayService, with the pods and statuses that KubeRay would add."""

from copy import deepcopy

import pytest

from cascade.errors import NotFoundError
from serve.cluster.kube import Cluster
from serve.cluster.status import status
from tests.chart.helm import render
from tests.support.cli import covrage, covrage_json

RUNNING = {"phase": "Running", "conditions": [{"type": "Ready", "status": "True"}]}
SLOW = "Deployment 'reranker' in application 'covrage' has 1 replicas that have taken more than 30s to "


def unscheduled(message):
    return {"phase": "Pending", "conditions": [{"type": "PodScheduled", "status": "False", "message": message}]}


def container(phase="Running", key="containerStatuses", **fields):
    return {"phase": phase, key: [{"name": "ray", "image": "example/covrage:7", "ready": False, **fields}]}


NO_GPU = unscheduled("0/3 nodes are available: 1 node(s) had untolerated taint {a: }, 2 Insufficient nvidia.com/gpu.")


class Installed:
    def __init__(self, api, variant="paper"):
        self.api, self.rendered = api, render(variant)
        self.service = api.keep(deepcopy(self.rendered.one("RayService")))
        self.service["status"] = {"activeServiceStatus": self.start("old")}
        for server in self.rendered.all("StatefulSet"):
            labels = server["spec"]["template"]["metadata"]["labels"]
            api.add("Pod", labels["app.kubernetes.io/component"], "video", labels, status=RUNNING)

    def start(self, cluster):
        for group in self.rendered.ray_pods:
            self.pod(group, RUNNING, cluster)
        names = [deployment["name"] for deployment in self.rendered.serve_config["applications"][0]["deployments"]]
        application = {"status": "RUNNING", "serveDeploymentStatuses": {name: {"status": "HEALTHY"} for name in names}}
        return {"rayClusterName": cluster, "applicationStatuses": {"covrage": application}}

    def pod(self, group, state, cluster="old", number=0):
        labels = {
            **self.rendered.ray_pods[group]["metadata"]["labels"],
            "ray.io/cluster": cluster,
            "ray.io/group": "headgroup" if group == "head" else group,
            "ray.io/node-type": "head" if group == "head" else "worker",
        }
        self.api.add("Pod", f"{cluster}-{group}-{number}", "video", labels, status=state)

    def application(self, side="activeServiceStatus"):
        return self.service["status"][side]["applicationStatuses"]["covrage"]

    def serve(self, name, state, message=""):
        self.application()["serveDeploymentStatuses"][name] = {"status": state, "message": message}

    def read(self):
        (release,) = status(Cluster(self.api.kubeconfig, None, None), None)
        return release

    def faults(self):
        return {role.role: role.reason for role in self.read().roles if not role.ready}


@pytest.mark.parametrize(("variant", "roles"), [("paper", 10), ("single-gpu", 10), ("no-gpu", 9), ("production", 9)])
def test_a_healthy_release(api, variant, roles):
    release = Installed(api, variant).read()
    assert (release.release, release.ready, release.notes, len(release.roles)) == ("demo", True, [], roles)
    assert {(role.ready, role.pods, role.ready_pods, role.reason) for role in release.roles} == {(True, 1, 1, None)}


@pytest.mark.parametrize(
    ("state", "reason"),
    [
        (NO_GPU, "no GPU free"),
        (unscheduled("0/1 nodes are available: 1 Insufficient memory."), "no node has enough memory"),
        (unscheduled("0/1 nodes are available: 1 node(s) had untolerated taint {a: }."), "the nodes have a taint"),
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
        (container("Failed", state={"terminated": {"reason": "Error", "exitCode": 2}}), "it crashed with exit code 2"),
        ({"phase": "Failed", "reason": "Evicted", "message": "low on ephemeral-storage"}, "the pod was evicted: low"),
    ],
)
@pytest.mark.parametrize("serve", ["UPDATING", "HEALTHY"])
def test_a_pod_that_does_not_run(api, state, reason, serve):
    installed = Installed(api)
    installed.pod("reranker", state)
    installed.serve("reranker", serve)
    ((role, found),) = installed.faults().items()
    assert role == "reranker" and found.startswith(reason)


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
def test_a_replica_that_does_not_serve(api, state, message, reason):
    installed = Installed(api)
    installed.serve("reranker", state, message)
    assert installed.faults()["reranker"].startswith(reason)
    assert not installed.read().ready


def test_a_role_that_cannot_grow_is_ready_and_says_why(api):
    installed = Installed(api)
    installed.pod("reranker", NO_GPU, number=1)
    installed.serve("reranker", "UPSCALING")
    (role,) = [role for role in installed.read().roles if role.role == "reranker"]
    assert (role.ready, role.ready_pods, role.pods, role.max_replicas) == (True, 1, 2, 4)
    assert "no GPU free" in role.reason


def test_only_a_role_that_may_scale_to_zero_is_ready_without_pods(api):
    installed = Installed(api, "options")
    for group in ("generator", "embedder"):
        del api.objects["Pod", "video", f"old-{group}-0"]
    assert installed.faults() == {"embedder": "it has no pod"}


def test_bundled_servers(api):
    installed = Installed(api)
    del api.objects["Pod", "video", "s3"]
    ended = {"terminated": {"reason": "OOMKilled", "exitCode": 137}}
    api.objects["Pod", "video", "milvus"]["status"] = container(
        state={"waiting": {"reason": "CrashLoopBackOff"}}, lastState=ended
    )
    faults = installed.faults()
    assert faults.pop("milvus").startswith("out of memory") and faults == {"s3": "it has no pod"}


def test_an_upgrade_that_waits_for_gpus(api):
    installed = Installed(api)
    installed.service["status"]["pendingServiceStatus"] = installed.start("new")
    installed.pod("generator", NO_GPU, "new")
    release = installed.read()
    (stuck,) = [role for role in release.roles if not role.ready]
    assert release.ready and "upgrade is under way" in release.notes[0]
    assert (stuck.role, stuck.upgrade) == ("generator", True) and stuck.reason.startswith("no GPU free")
    assert "a rollback only starts another" in release.notes[1] and "delete raycluster old`" in release.notes[1]
    installed.pod("generator", RUNNING, "new")
    assert len(installed.read().notes) == 1


def test_a_refused_head_pod_shows_only_in_the_raycluster(api):
    installed = Installed(api)
    installed.service["status"] = {"pendingServiceStatus": {"rayClusterName": "new"}}
    refusal = {"reason": "FailedCreateHeadPod", "message": "failed quota: must specify limits.cpu"}
    api.add(
        "RayCluster", "new", "video", status={"conditions": [{"type": "ReplicaFailure", "status": "True", **refusal}]}
    )
    cause, way_out = installed.read().notes
    assert "must specify limits.cpu" in cause and "kubectl -n video delete raycluster new" in way_out
    api.forbidden.add("RayCluster")
    assert installed.faults()["head"] == "it has no pod"


def test_settings_that_the_builder_refuses(api):
    installed = Installed(api)
    installed.application().update(
        status="DEPLOY_FAILED", message="Traceback\nbad settings: top", serveDeploymentStatuses={}
    )
    assert installed.faults()["api"] == "the application cannot be built: bad settings: top"


@pytest.mark.parametrize(
    ("state", "note"),
    [
        (None, "is its operator running?"),
        (
            {"conditions": [{"type": "Ready", "reason": "ValidationFailed", "message": "bad name"}]},
            "refused the RayService: bad name",
        ),
        (
            {
                "pendingServiceStatus": {
                    "rayClusterName": "new",
                    "rayClusterStatus": {
                        "conditions": [{"type": "ReplicaFailure", "status": "True", "message": "quota"}]
                    },
                }
            },
            "cannot create pods: quota",
        ),
    ],
)
def test_a_release_without_a_ray_cluster(api, state, note):
    installed = Installed(api)
    installed.service["status"] = state
    release = installed.read()
    assert not release.ready and note in release.notes[0]
    assert installed.faults()["head"] == "it has no pod"


def test_no_such_release(api):
    Installed(api)
    for namespace, release in (("elsewhere", None), (None, "other")):
        with pytest.raises(NotFoundError, match="no covrage release"):
            status(Cluster(api.kubeconfig, None, namespace), release)


def test_the_command(api):
    installed = Installed(api)
    assert covrage_json("cluster", "status", "demo", "--kubeconfig", api.kubeconfig)[0]["ready"]
    installed.serve("generator", "UPDATING")
    done = covrage("cluster", "status", env={"KUBECONFIG": api.kubeconfig}, check=False)
    lines = [" ".join(line.split()) for line in done.stdout.splitlines()]
    assert done.returncode == 1 and lines[0] == "demo: not ready"
    assert "generator 1 to 4 1/1 no model still loading" in lines

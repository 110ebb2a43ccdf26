"""`covrage cluster check` against healthy and broken stand-in clusters."""

import pytest
import yaml

from cascade.errors import AuthenticationError, SettingsError, UnavailableError
from serve.cluster.check import check
from serve.cluster.kube import Cluster
from serve.cluster.values import read_install
from serve.local.claims import free_port
from tests.chart.helm import FILES, IMAGE
from tests.support.cli import covrage, covrage_json
from tests.support.kube_api import write_kubeconfig

GPU = "nvidia.com/gpu"
KUBERAY_1_6 = {"authOptions": {"properties": {"secretName": {}}}}


def add_node(api, name, gpus=0, labels=None, cpu="32", memory="256Gi", **spec):
    allocatable = {"cpu": cpu, "memory": memory, "ephemeral-storage": "500Gi", **({GPU: str(gpus)} if gpus else {})}
    status = {"allocatable": allocatable, "conditions": [{"type": "Ready", "status": "True"}]}
    return api.add("Node", name, labels=labels, spec=spec, status=status)


def add_pod(api, name, node, gpus, phase="Running"):
    spec = {"nodeName": node, "containers": [{"resources": {"limits": {GPU: str(gpus)}}}]}
    api.add("Pod", name, "others", spec=spec, status={"phase": phase})


def add_crd(api, fields):
    schema = {"properties": {"spec": {"properties": {"rayClusterConfig": {"properties": fields}}}}}
    versions = [{"name": "v1", "schema": {"openAPIV3Schema": schema}}]
    api.add("CustomResourceDefinition", "rayservices.ray.io", spec={"versions": versions})


def add_operator(api, ready=1, args=()):
    spec = {"template": {"spec": {"containers": [{"args": list(args)}]}}}
    labels = {"app.kubernetes.io/name": "kuberay-operator"}
    api.add("Deployment", "operator", "ray", labels, spec=spec, status={"readyReplicas": ready} if ready else {})


def remove(api, *kinds):
    api.objects = {key: found for key, found in api.objects.items() if key[0] not in kinds}


@pytest.fixture
def healthy(api):
    for number in range(4):
        add_node(api, f"cpu-{number}")
    taint = {"key": GPU, "value": "present", "effect": "NoSchedule"}
    add_node(api, "gpu", 8, {"memory": "80"}, cpu="64", memory="512Gi", taints=[taint])
    add_crd(api, {**KUBERAY_1_6, "autoscalerOptions": {"properties": {"args": {}}}})
    add_operator(api)
    default = {"storageclass.kubernetes.io/is-default-class": "true"}
    api.add("StorageClass", "disk", annotations=default, provisioner="ebs.csi.aws.com")
    api.add("StorageClass", "shared", provisioner="efs.csi.aws.com")
    return api


def complaints(api, *assignments, files=(), stack=False):
    install = read_install(list(files), [IMAGE[1], *assignments], stack)
    findings = check(Cluster(api.kubeconfig, None, None), install)
    return [f"{found.level} {found.check}: {found.detail}" for found in findings if found.level != "ok"]


@pytest.mark.parametrize("variant", ["paper", "single-gpu", "no-gpu"])
def test_a_healthy_cluster(healthy, variant):
    assert complaints(healthy, files=[FILES[variant]]) == []


def test_the_no_gpu_values_fit_the_machine_that_they_name(healthy):
    remove(healthy, "Node")
    add_node(healthy, "kind", cpu="4", memory="12Gi")
    system = {"resources": {"requests": {"cpu": "1050m", "memory": "802Mi"}}}
    healthy.add("Pod", "control-plane-and-operator", "kube-system", spec={"nodeName": "kind", "containers": [system]})
    assert complaints(healthy, files=[FILES["no-gpu"]]) == []
    assert complaints(healthy, "head.memory=4Gi", files=[FILES["no-gpu"]]) == [
        "warning capacity: helm test: room for 0 of 1 pods (1 node: too little memory free)"
    ]


def test_a_source_that_would_be_looked_for_in_the_bundled_store(healthy):
    assert complaints(healthy, "settings.api.fetch_from=s3://covrage/in") == []
    (found,) = complaints(healthy, "settings.api.fetch_from=s3://footage/in")
    assert found.startswith("warning references: s3://footage/in") and "store.sources" in found
    assert complaints(healthy, "settings.api.fetch_from=s3://footage/in", "store.sources.options.region=eu") == []


def test_production_lists_what_must_be_made_first(healthy):
    assert complaints(healthy, files=[FILES["production"]]) == [
        "failed crd: monitoring.podMonitor needs the Prometheus operator's podmonitors CRD",
        "failed crd: monitoring.alerts needs the Prometheus operator's prometheusrules CRD",
        "failed storage: model-cache: storage class disk (ebs.csi.aws.com) does not offer ReadWriteMany",
        "failed references: there is no Secret covrage-bucket in the namespace video",
        "failed references: there is no Secret covrage-milvus in the namespace video",
    ]
    for name in ("bucket", "milvus"):
        healthy.add("Secret", f"covrage-{name}", "video")
    for plural in ("podmonitors", "prometheusrules"):
        healthy.add("CustomResourceDefinition", f"{plural}.monitoring.coreos.com")
    assert complaints(healthy, "modelCache.volume.storageClass=shared", files=[FILES["production"]]) == []


def gpu_node(api):
    return api.objects["Node", None, "gpu"]


@pytest.mark.parametrize(
    ("damage", "complaint"),
    [
        (lambda api: remove(api, "CustomResourceDefinition"), "failed crd: there is no RayService CRD"),
        (lambda api: add_crd(api, {"rayVersion": {}}), "failed crd: the RayService CRD is too old"),
        (lambda api: add_crd(api, KUBERAY_1_6), "failed crd: the RayService CRD is too old"),
        (lambda api: remove(api, "Deployment"), "failed operator: there is no KubeRay operator"),
        (lambda api: add_operator(api, ready=0), "failed operator: KubeRay (ray/operator) has no ready pod"),
        (lambda api: add_operator(api, args=["--watch-namespace", "a,videos"]), "does not watch the namespace video"),
        (lambda api: setattr(api, "version", "v1.27.9-gke.1"), "failed kubernetes: v1.27.9-gke.1 is older than 1.28"),
        (lambda api: add_node(api, "gpu"), "failed capacity: GPUs: 3 asked, and no node offers nvidia.com/gpu"),
        (lambda api: add_pod(api, "training", "gpu", 6), "failed capacity: GPUs: 3 asked, 2 free"),
        (lambda api: add_pod(api, "training", "gpu", 3), "warning capacity: a second Ray cluster would not fit"),
        (lambda api: add_node(api, "gpu", 8, unschedulable=True), "1 node: cordoned"),
        (lambda api: gpu_node(api)["status"]["conditions"][0].update(status="Unknown"), "1 node: not ready"),
        (lambda api: add_node(api, "gpu", 8, memory="64Gi"), "1 node: too little memory free"),
        (
            lambda api: add_node(api, "gpu", 8, taints=[{"key": "team", "value": "ml", "effect": "NoSchedule"}]),
            "room for 0 of 1 pods (4 nodes: no GPU; 1 node: taint team=ml:NoSchedule needs a toleration)",
        ),
        (lambda api: remove(api, "Node"), "failed capacity: head: room for 0 of 1 pods (there are no nodes)"),
        (
            lambda api: api.add("StorageClass", "disk"),
            "milvus: there is no default storage class; the cluster has disk",
        ),
        (lambda api: api.forbidden.add("Node"), "warning capacity: not checked: this Kubernetes user may not read"),
    ],
)
def test_a_broken_cluster(healthy, damage, complaint):
    damage(healthy)
    found = complaints(healthy)
    assert any(complaint in line for line in found), found


@pytest.mark.parametrize(
    ("assignment", "complaint"),
    [
        ("milvus.bundled.volume.storageClass=fast", "there is no storage class fast; the cluster has disk, shared"),
        ("store.bundled.volume.existingClaim=restored", "s3: the claim restored is missing"),
        ("workers.reranker.nodeSelector.pool=large", "1 node: not matched by nodeSelector or affinity"),
        ("workers.reranker.runtimeClassName=nvidia", "there is no RuntimeClass nvidia"),
        ("store.sources.existingSecret=footage", "there is no Secret footage"),
        ("credentials.galleryKeysSecret=tenants", "there is no Secret tenants"),
        ("deployments.reranker.gpus=0.5", "warning capacity: deployments.reranker.gpus is 0.5, and its model takes"),
        ("image.repository=", "warning references: image.repository is not set"),
    ],
)
def test_values_that_name_what_is_not_there(healthy, assignment, complaint):
    (found,) = complaints(healthy, assignment)
    assert complaint in found


def test_finished_pods_hold_no_gpu(healthy):
    add_pod(healthy, "done", "gpu", 8, "Succeeded")
    assert complaints(healthy) == []


def test_free_gpus_on_different_nodes_do_not_make_a_pair(healthy):
    for name in ("gpu", "b", "c", "d"):
        add_node(healthy, name, 1)
    (found,) = complaints(healthy, "workers.reranker.gpus=2")
    assert "workers.reranker: room for 0 of 1 pods" in found and "4 nodes: no GPU free" in found


@pytest.mark.parametrize(("least", "fits"), [("40", True), ("80", False)])
def test_tolerations_and_affinity_find_the_only_node_that_will_do(healthy, tmp_path, least, fits):
    add_node(healthy, "gpu", 1, {"memory": "80"}, taints=[{"key": "team", "value": "ml", "effect": "NoExecute"}])
    add_node(healthy, "small", 2, {"memory": "24"})
    terms = [{"matchExpressions": [{"key": "memory", "operator": "Gt", "values": [least]}]}]
    affinity = {"nodeAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": {"nodeSelectorTerms": terms}}}
    tolerant = {"tolerations": [{"key": "team", "value": "ml"}]}
    workers = {"generator": tolerant, "reranker": tolerant, "embedder": {**tolerant, "affinity": affinity}}
    (tmp_path / "values.yaml").write_text(yaml.safe_dump({"workers": workers, "upgradeStrategy": "None"}))
    assert (complaints(healthy, files=[tmp_path / "values.yaml"]) == []) == fits


def test_the_umbrella_wants_a_cluster_without_kuberay(healthy, tmp_path):
    (found,) = complaints(healthy, stack=True)
    assert "KubeRay is already there (ray/operator)" in found
    remove(healthy, "Deployment", "CustomResourceDefinition")
    assert complaints(healthy, stack=True) == []
    assert read_install([], ["covrage.policy=fast"]).brings_operator
    assert not read_install([], ["covrage.policy=fast", "kuberay-operator.enabled=false"]).brings_operator
    with pytest.raises(SettingsError, match="profile must be under `covrage`"):
        read_install([], ["covrage.policy=fast", "profile=lite"])


def test_the_command_exits_by_its_verdict(healthy):
    env = {"KUBECONFIG": healthy.kubeconfig}
    answer = covrage_json("cluster", "check", "-f", FILES["single-gpu"], env=env)
    assert (
        answer["ok"] and {"check": "capacity", "level": "ok", "detail": "GPUs: 1 asked, 8 free"} in answer["findings"]
    )
    add_pod(healthy, "training", "gpu", 7)
    done = covrage("cluster", "check", env=env, check=False)
    assert done.returncode == 1 and "GPUs: 3 asked, 1 free" in done.stdout and "cannot run" in done.stdout


def test_the_namespace_comes_from_the_flag_or_the_context(api):
    choices = [(None, None), ("other", None), ("other", "mine")]
    assert [Cluster(api.kubeconfig, *choice).namespace for choice in choices] == ["video", "elsewhere", "mine"]


@pytest.mark.parametrize("content", [None, "", "just text", "a: [", "[1]", "current-context: gone\ncontexts: []"])
def test_an_unusable_kubeconfig_is_named(tmp_path, content):
    if content is not None:
        (tmp_path / "config").write_text(content)
    with pytest.raises(SettingsError, match="no usable kubeconfig"):
        Cluster(tmp_path / "config", None, None)


def test_a_cluster_that_refuses_or_is_not_there(api, tmp_path):
    with pytest.raises(AuthenticationError, match="refused the kubeconfig's credentials"):
        Cluster(write_kubeconfig(tmp_path / "wrong", api.port, "wrong"), None, None).get("/version")
    with pytest.raises(UnavailableError, match=r"cannot reach the Kubernetes API at http://127\.0\.0\.1"):
        Cluster(write_kubeconfig(tmp_path / "gone", free_port("127.0.0.1", 0)), None, None).get("/version")

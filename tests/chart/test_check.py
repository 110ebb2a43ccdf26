"""`covrage cluster check` on the real control plane, whose scheduler, admission and RBAC say whether it was right."""

import pytest
import yaml

from cascade.errors import AuthenticationError, SettingsError, UnavailableError
from serve.cluster.check import check
from serve.cluster.kube import Cluster
from serve.cluster.permissions import verbs_needed
from serve.cluster.values import read_install
from serve.local.claims import free_port
from tests.chart.helm import CHART, FILES, IMAGE, helm
from tests.chart.operator import RUNNING
from tests.support.cli import covrage, covrage_json
from tests.support.components import ROOT
from tests.support.control_plane import GPU, GPU_TAINT, crd
from tests.support.waiting import until

MIG = "nvidia.com/mig-3g.40gb"
TEAM = {"key": "team", "value": "ml", "effect": "NoSchedule"}
NO_SECOND_CLUSTER = "upgradeStrategy=None"


def complaints(cluster, *assignments, variant="paper", stack=False, user=None, release=None, namespace=None, of=""):
    """The findings that are not `ok`, of all checks or of one."""
    install = read_install([FILES[variant]], [IMAGE[1], *assignments], stack)
    findings = check(Cluster(user or cluster.kubeconfig, None, namespace), install, release)
    lines = [f"{found.level} {found.check}: {found.detail}" for found in findings if found.level != "ok"]
    return [line.replace(cluster.namespace, "video") for line in lines if f"{of}: " in line]


def add_kuberay(cluster, ready=True, labels=None, args=(), **pod):
    """The operator's Deployment. Its pod has a node that does not exist, so it takes no room."""
    own = {"app.kubernetes.io/name": "kuberay-operator"}
    spec = {"nodeName": "system", "containers": [{"name": "operator", "image": "kuberay", "args": list(args)}], **pod}
    template = {"metadata": {"labels": own}, "spec": spec}
    cluster.add(
        "Deployment",
        "operator",
        {**own, **(labels or {})},
        spec={"selector": {"matchLabels": own}, "template": template},
    )
    if ready:
        (made,) = until(lambda: cluster.all("Pod", "app.kubernetes.io/name=kuberay-operator"))
        cluster.patch("Pod", made["metadata"]["name"], "status", status=RUNNING)
        until(lambda: cluster.get("Deployment", "operator")["status"].get("readyReplicas"))


def add_pod(cluster, name, node, **limits):
    container = {"name": "work", "image": "work", "resources": {"limits": limits}}
    cluster.add("Pod", name, spec={"nodeName": node, "containers": [container]})


def add_large_node(cluster, **changes):
    cluster.add_node("gpu", **{"cpu": "64", "memory": "512Gi", "gpus": 16, "taints": [GPU_TAINT], **changes})


@pytest.fixture
def healthy(cluster):
    for number in range(4):
        cluster.add_node(f"cpu-{number}", cpu="32", memory="256Gi")
    add_large_node(cluster)
    add_kuberay(cluster)
    cluster.add_storage_class()
    return cluster


def tainted(cluster):
    cluster.add_nodes()


def untainted(cluster):
    cluster.add_nodes(taints=())


def tight_cpu_nodes(cluster):
    cluster.add_nodes(cpu_nodes=0)
    for number, cpu in enumerate(("8100m", "900m")):
        cluster.add_node(f"cpu-{number}", cpu=cpu, memory="27136Mi")


def mig(cluster):
    cluster.add_nodes(gpu_nodes=0)
    cluster.add_node("a100", cpu="18", memory="104Gi", gpus=3, resource=MIG)


def one_small_machine(cluster):
    cluster.add_node("kind", cpu="4", memory="12Gi")
    add_pod(cluster, "control-plane-and-operator", "kind", cpu="1050m", memory="802Mi")


@pytest.mark.parametrize(
    ("shape", "variant", "assignments", "pods"),
    [
        (tainted, "paper", (), 7),
        (untainted, "paper", (), 7),
        (tight_cpu_nodes, "paper", (), 7),
        (mig, "paper", (f"gpuResource={MIG}",), 7),
        (one_small_machine, "no-gpu", (), 4),
    ],
)
def test_when_check_passes_the_scheduler_places_every_pod(cluster, operator, shape, variant, assignments, pods):
    shape(cluster)
    cluster.add_storage_class()
    found = complaints(cluster, *assignments, variant=variant, stack=True)
    assert [line for line in found if line.startswith("failed")] == []
    assert operator.install(variant, *assignments) == []
    assert [pod["status"]["phase"] for pod in cluster.all("Pod", "app.kubernetes.io/part-of")] == ["Running"] * pods


def test_gpu_nodes_with_neither_taint_nor_label_strand_models_and_fail_the_check(cluster, operator):
    cluster.add_nodes(taints=())
    cluster.add_storage_class()
    for number in range(3):
        cluster.patch("Node", f"gpu-{number}", metadata={"labels": {"nvidia.com/gpu.present": None}})
    found = complaints(cluster, NO_SECOND_CLUSTER, of="capacity")
    assert any(line.startswith("failed capacity: workers.reranker: fits only if") and GPU in line for line in found)
    assert operator.install("paper")


def test_room_that_is_enough_only_if_it_is_well_packed(cluster):
    cluster.add_nodes(cpu_nodes=0)
    for number in range(2):
        cluster.add_node(f"cpu-{number}", cpu="4200m")
    found = complaints(cluster, NO_SECOND_CLUSTER, of="capacity")
    assert any(line.startswith("failed capacity: workers.cpu: fits only if") for line in found), found


def test_healthy_clusters_and_what_production_must_have_first(healthy):
    for variant in ("paper", "single-gpu", "no-gpu"):
        assert complaints(healthy, variant=variant) == []
    assert complaints(healthy, variant="production") == [
        "failed storage: model-cache: storage class disk (ebs.csi.aws.com) does not offer ReadWriteMany",
        "failed references: there is no Secret covrage-bucket in the namespace video",
        "failed references: there is no Secret covrage-milvus in the namespace video",
    ]
    healthy.add_storage_class("shared", default=False, provisioner="efs.csi.aws.com")
    healthy.add("Secret", "covrage-bucket")
    healthy.add("Secret", "covrage-milvus", stringData={"password": "not-a-real-one"})
    shared = "modelCache.volume.storageClass=shared"
    assert complaints(healthy, shared, variant="production") == [
        "failed references: the Secret covrage-milvus lacks the key token"
    ]
    healthy.patch("Secret", "covrage-milvus", stringData={"token": "not-a-real-one"})
    assert complaints(healthy, shared, variant="production") == []


def test_nodes_that_will_not_do(healthy):
    def said(*assignments):
        return "\n".join(complaints(healthy, *assignments, of="capacity"))

    add_pod(healthy, "training", "gpu", **{GPU: "14"})
    assert "failed capacity: GPUs: 3 asked, 2 free" in said()
    healthy.patch("Pod", "training", "status", status={"phase": "Succeeded"})
    assert said() == ""
    for changes, complaint in (
        ({"gpus": 0}, "failed capacity: GPUs: 3 asked, and no node offers nvidia.com/gpu"),
        ({"gpus": 5}, "warning capacity: a second Ray cluster would not fit"),
        ({"unschedulable": True}, "1 node: cordoned"),
        ({"memory": "64Gi"}, "1 node: too little memory free"),
        ({"taints": [TEAM]}, "0 of 1 pods (4 nodes: no GPU; 1 node: taint team=ml:NoSchedule needs a toleration)"),
    ):
        add_large_node(healthy, **changes)
        assert complaint in said()
    tolerant = [
        f"workers.{role}.tolerations[0].key=team,workers.{role}.tolerations[0].value=ml"
        for role in ("embedder", "reranker", "generator")
    ]
    assert said(*tolerant) == ""
    healthy.patch("Node", "gpu", "status", status={"conditions": [{"type": "Ready", "status": "Unknown"}]})
    assert "1 node: not ready" in said(*tolerant)
    for name in ("gpu", "b", "c", "d"):
        healthy.add_node(name, memory="58Gi", gpus=1, taints=[GPU_TAINT], labels={"memory": "24"})
    assert "workers.reranker: room for 0 of 1 pods (4 nodes: no GPU free; 4 nodes: no GPU)" in said(
        "workers.reranker.gpus=2"
    )
    healthy.delete("Node")
    assert "head: room for 0 of 1 pods (there are no nodes)" in said()


@pytest.mark.parametrize(("least", "fits"), [("40", True), ("80", False)])
def test_affinity_finds_the_only_node_that_will_do(cluster, least, fits):
    cluster.add_nodes(gpu_nodes=0)
    add_large_node(cluster, labels={"memory": "80"})
    rule = "workers.embedder.affinity.nodeAffinity.requiredDuringSchedulingIgnoredDuringExecution"
    rule += ".nodeSelectorTerms[0].matchExpressions[0]"
    install = read_install([], [f"{rule}.key=memory,{rule}.operator=Gt"], texts=[f"{rule}.values={{{least}}}"])
    findings = check(Cluster(cluster.kubeconfig, None, None), install)
    assert any("not matched by nodeSelector or affinity" in found.detail for found in findings) != fits


def test_values_that_name_what_is_not_there(healthy):
    healthy.add("Secret", "ours", stringData={"write-keys": "not-a-real-one", "read-keys": ""})
    expected = {
        "milvus.bundled.volume.storageClass=fast": "there is no storage class fast; the cluster has disk",
        "store.bundled.volume.existingClaim=restored": "s3: the claim restored is missing",
        "workers.reranker.nodeSelector.pool=large": "1 node: not matched by nodeSelector or affinity",
        "workers.reranker.runtimeClassName=nvidia": 'admission: workers.reranker: pod rejected: RuntimeClass "nvidia"',
        "image.pullSecrets={registry}": "there is no Secret registry",
        "credentials.galleryKeysSecret=tenants": "there is no Secret tenants",
        "credentials.existingSecret=ours": "lacks the keys auth_token, milvus-password, s3-access-key, s3-secret-key",
        "serviceAccount.name=identity": "there is no ServiceAccount identity",
        "pods.volumes[0].name=a,pods.volumes[0].configMap.name=prompts": "there is no ConfigMap prompts",
        "deployments.reranker.gpus=0.5": "warning capacity: deployments.reranker.gpus is 0.5, and its model takes",
        "settings.api.fetch_from={s3://covrage/in,s3://footage/in}": "s3://footage/in will be looked for",
        "image.repository=": "warning references: image.repository is not set",
    }
    found = complaints(healthy, *expected)
    assert [sum(part in line for line in found) for part in expected.values()] == [1] * len(found), found
    assert complaints(healthy, "settings.api.fetch_from=s3://footage/in", "store.sources.options.region=eu") == []
    healthy.add_storage_class(default=False)
    assert "milvus: there is no default storage class; the cluster has disk" in complaints(healthy)[0]


def test_a_namespace_that_is_yet_to_be_made(healthy):
    assert complaints(healthy, namespace="new") == []
    found = complaints(healthy, "pods.priorityClassName=high", namespace="new")
    assert found == ["failed references: there is no PriorityClass high"]


@pytest.mark.parametrize(
    ("default", "value"), [({"cpu": "500m"}, "cpuLimits"), ({"ephemeral-storage": "1Gi"}, "diskLimits")]
)
def test_a_limit_range_that_would_refuse_the_pods(healthy, default, value):
    healthy.add("LimitRange", "usual", spec={"limits": [{"type": "Container", "default": default}]})
    found = complaints(healthy)
    assert any(line.startswith("failed admission: head:") for line in found)
    assert all(line.endswith(f"set admission.{value}") for line in found), found
    assert complaints(healthy, f"admission.{value}=true") == []


def test_pod_security_and_what_a_runtime_class_adds(healthy):
    healthy.patch(
        "Namespace", healthy.namespace, metadata={"labels": {"pod-security.kubernetes.io/enforce": "restricted"}}
    )
    healthy.add("RuntimeClass", "sandbox", handler="kata", scheduling={"nodeSelector": {"sandbox": "yes"}})
    assert complaints(healthy) == []
    escalating = "milvus.bundled.securityContext.allowPrivilegeEscalation=true"
    refused, unplaced = complaints(healthy, escalating, "workers.reranker.runtimeClassName=sandbox")
    assert refused.startswith("failed admission: milvus: violates PodSecurity") and "not matched by" in unplaced


def test_a_running_release_is_checked_as_an_upgrade(cluster, operator):
    cluster.add_nodes()
    cluster.add_storage_class()
    add_kuberay(cluster, labels={"app.kubernetes.io/instance": "demo"})

    def set_quota(gpus):
        hard = {f"requests.{GPU}": gpus, "requests.storage": "250Gi"}
        cluster.delete("ResourceQuota", "team")
        cluster.add("ResourceQuota", "team", spec={"hard": hard})
        until(lambda: cluster.get("ResourceQuota", "team").get("status", {}).get("used"))

    set_quota("2")
    assert complaints(cluster, NO_SECOND_CLUSTER) == [
        f"failed admission: the quota team leaves 2 of requests.{GPU}, and 3 is asked"
    ]
    set_quota("3")
    assert operator.install("paper") == []
    for stack in (False, True):
        assert complaints(cluster, NO_SECOND_CLUSTER, stack=stack) == []
    assert complaints(cluster) == [
        "warning capacity: a second Ray cluster would not fit, so a new image needs upgradeStrategy=None"
    ]
    second = "\n".join(complaints(cluster, release="second", stack=True))
    assert "GPUs: 3 asked, 0 free" in second and "leaves 0Gi of requests.storage" in second
    assert "KubeRay is already there (video/operator)" in second
    cluster.delete("RayService", "demo-covrage")
    (found,) = complaints(cluster, NO_SECOND_CLUSTER)
    assert found.startswith("failed release: The RayService demo-covrage is being deleted")


def test_the_operator(cluster):
    def said(**deployment):
        cluster.delete("Deployment")
        add_kuberay(cluster, ready=False, **deployment)
        return complaints(cluster, of="operator")

    assert "there is no KubeRay operator" in complaints(cluster, of="operator")[0]
    watching = ["failed operator: KubeRay (video/operator) has no ready pod"]
    not_watching = ["failed operator: KubeRay (video/operator) does not watch the namespace video"]
    assert said(args=["--watch-namespace", f"a,{cluster.namespace}s"]) == not_watching
    cluster.add("ConfigMap", "config", data={"config.yaml": 'watchNamespace: "a,b"'})
    volumes = [{"name": "operator-config", "configMap": {"name": "config"}}]
    assert said(args=["--config", "/etc/kuberay/config.yaml"], volumes=volumes) == not_watching
    cluster.patch("ConfigMap", "config", data={"config.yaml": f'watchNamespace: "a,{cluster.namespace}"'})
    assert complaints(cluster, of="operator") == watching


def test_crds_that_are_old_or_missing(cluster):
    def set_schema(fields):
        spec = {"type": "object", "properties": {"rayClusterConfig": {"type": "object", "properties": fields}}}
        cluster.patch(kind, name, spec=crd("RayService", {"type": "object", "properties": {"spec": spec}})["spec"])

    def serve(custom, served):
        spec = crd(custom)["spec"]
        spec["versions"][0]["served"] = served
        cluster.patch(kind, crd(custom)["metadata"]["name"], spec=spec)
        path = f"/apis/{spec['group']}/v1"
        until(lambda: (custom in str(cluster.plane.request("GET", path))) == served)

    kind, name = "CustomResourceDefinition", "rayservices.ray.io"
    try:
        set_schema({"authOptions": {"type": "object", "properties": {"secretName": {"type": "string"}}}})
        serve("HTTPRoute", False)
        route, old = complaints(cluster, "httpRoute.enabled=true", of="crd")
        assert "needs the Gateway API's httproutes CRD" in route and "the RayService CRD is too old" in old
        serve("RayService", False)
        assert "there is no RayService CRD" in complaints(cluster, user=cluster.user("admin"), of="crd")[0]
    finally:
        serve("RayService", True)
        serve("HTTPRoute", True)


def documented_rules():
    """The rules of the roles that the docs ask for, in their order."""
    return [role["rules"] for role in yaml.safe_load_all((ROOT / "charts/roles.yaml").read_text())]


def test_the_admin_role_cannot_install_and_the_check_says_so(healthy):
    user = healthy.user("admin")
    found = complaints(healthy, user=user)
    assert [line for line in found if not line.startswith("warning")] == [
        "failed permissions: this user may not get, create, patch, delete rayservices.ray.io in the namespace video; "
        "KubeRay's ClusterRole rayservice-editor-role grants that"
    ]
    assert "warning capacity: not checked: this Kubernetes user may not read /api/v1/nodes" in found
    assert "forbidden" in helm("install", "demo", CHART, *IMAGE, kubeconfig=user, check=False).stdout


def test_the_documented_roles_pass_and_what_the_check_asks_for_is_enough(healthy, operator):
    installing, looking, cluster_wide = documented_rules()
    options = (
        "backup.enabled=true,backup.place=s3://b,backup.options.region=eu,ingress.enabled=true,ingress.host=a.test"
    )
    options += ",httpRoute.enabled=true,monitoring.podMonitor=true,monitoring.alerts=true,loadTest.enabled=true"
    options += ",disruptionBudgets.protectSinglePods=true"
    assert complaints(healthy, options, user=healthy.user(rules=installing + looking, cluster_rules=cluster_wide)) == []
    needed = verbs_needed(read_install([], [options]).values, brings_operator=False)
    least = [(*name.partition("."), verbs) for name, verbs in needed.items()]
    user = healthy.user(
        rules=[{"apiGroups": [group], "resources": [kind], "verbs": verbs} for kind, _, group, verbs in least]
    )
    helm("install", "demo", CHART, *IMAGE, "--set", options, kubeconfig=user)
    helm("upgrade", "demo", CHART, *IMAGE, "--set", f"{options},policy=fast", kubeconfig=user)
    with operator.running():
        helm("uninstall", "demo", kubeconfig=user)


def test_the_umbrellas_values():
    assert read_install([], ["covrage.policy=fast", "kubectlImage=mirror.test/kubectl"]).brings_operator
    assert not read_install([], ["covrage.policy=fast", "kuberay-operator.enabled=false"]).brings_operator
    with pytest.raises(SettingsError, match="profile must be under `covrage`"):
        read_install([], ["covrage.policy=fast", "profile=lite"])


def test_the_command_exits_by_its_verdict(healthy):
    env = {"KUBECONFIG": healthy.kubeconfig}
    answer = covrage_json("cluster", "check", "demo", "-f", FILES["single-gpu"], "--set-string", "image.tag=2", env=env)
    assert (
        answer["ok"] and {"check": "capacity", "level": "ok", "detail": "GPUs: 1 asked, 16 free"} in answer["findings"]
    )
    add_pod(healthy, "training", "gpu", **{GPU: "15"})
    done = covrage("cluster", "check", env=env, check=False)
    assert done.returncode == 1 and "GPUs: 3 asked, 1 free" in done.stdout and "cannot run" in done.stdout


def test_the_namespace_comes_from_the_flag_or_the_context(control_plane):
    kubeconfig, choices = control_plane.kubeconfig("video"), [(None, None), ("other", None), ("other", "mine")]
    assert [Cluster(kubeconfig, *choice).namespace for choice in choices] == ["video", "elsewhere", "mine"]


@pytest.mark.parametrize("content", [None, "", "just text", "a: [", "[1]", "current-context: gone\ncontexts: []"])
def test_an_unusable_kubeconfig_is_named(tmp_path, content):
    if content is not None:
        (tmp_path / "config").write_text(content)
    with pytest.raises(SettingsError, match="no usable kubeconfig"):
        Cluster(tmp_path / "config", None, None)


def test_a_cluster_that_refuses_or_is_not_there(control_plane):
    with pytest.raises(AuthenticationError, match="refused the kubeconfig's credentials"):
        Cluster(control_plane.kubeconfig(token="wrong"), None, None).get("/version")
    gone = control_plane.kubeconfig(url=f"https://127.0.0.1:{free_port('127.0.0.1', 0)}")
    with pytest.raises(UnavailableError, match=r"cannot reach the Kubernetes API at https://127\.0\.0\.1"):
        Cluster(gone, None, None).get("/version")

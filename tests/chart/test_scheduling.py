"""What the real API server, scheduler and disruption controller make of the chart's pods."""

import pytest

from tests.chart.helm import VARIANTS, Release, render
from tests.chart.pods import ray_resources
from tests.support.control_plane import GPU, ApiError
from tests.support.waiting import until


@pytest.fixture
def release(cluster):
    cluster.add_storage_class()
    return Release(cluster)


def dry_run(cluster, template):
    cluster.create({"kind": "Pod", "metadata": {"name": "trial"}, "spec": template["spec"]}, dryRun="All")


@pytest.mark.parametrize("label", ["nvidia.com/gpu.present", "cloud.google.com/gke-accelerator"])
def test_untainted_gpu_nodes_are_left_to_the_models(cluster, release, operator, label):
    cluster.add_nodes(gpu_nodes=0)
    for number in range(3):
        labels = {"nvidia.com/gpu.present": "false", label: "true"}
        cluster.add_node(f"gpu-{number}", memory="58Gi", gpus=1, labels=labels)
    release.upgrade()
    assert not operator.settle()
    pods = cluster.all("Pod")
    assert len(pods) == 7
    for spec in (pod["spec"] for pod in pods):
        assert spec["nodeName"].startswith("gpu-") == (GPU in spec["containers"][0]["resources"]["limits"])


def test_a_users_affinity_is_kept_beside_the_charts():
    term = "head.affinity.nodeAffinity.preferredDuringSchedulingIgnoredDuringExecution[0]"
    given = f"{term}.weight=5,{term}.preference.matchFields[0].key=a,head.affinity.podAffinity.a=b"
    affinity = render("paper", given).ray_pods["head"]["spec"]["affinity"]
    (terms,) = affinity["nodeAffinity"].values()
    assert ([term["weight"] for term in terms], affinity["podAffinity"]) == ([5, 100], {"a": "b"})


def test_in_production_a_drain_leaves_one_of_each_part_that_a_search_needs(cluster, release, operator):
    for number in range(2):
        cluster.add_node(f"node-{number}", cpu="64", memory="512Gi", gpus=4)
    release.upgrade(values=VARIANTS["production"])
    assert not operator.settle()
    until(lambda: [found["status"]["disruptionsAllowed"] for found in cluster.all("PodDisruptionBudget")] == [1] * 3)
    for group in ("cpu", "embedder", "reranker"):
        first, last = (pod["metadata"]["name"] for pod in cluster.all("Pod", f"ray.io/group={group}"))

        def evict(name):
            eviction = {"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": name}}
            cluster.plane.request("POST", cluster.path("Pod", name, "eviction"), eviction)

        evict(first)
        with pytest.raises(ApiError, match="disruption budget"):
            evict(last)


def test_a_limit_range_with_low_defaults_admits_the_pods_with_limits_of_their_own(cluster):
    cluster.add("ServiceAccount", "demo-covrage")
    defaults = {"type": "Container", "default": {"cpu": "200m", "ephemeral-storage": "1Gi"}}
    cluster.add("LimitRange", "defaults", spec={"limits": [defaults]})
    for given, cause in (("admission.cpuLimits=true", "ephemeral-storage"), ("admission.diskLimits=true", "cpu")):
        with pytest.raises(ApiError, match=f"{cause} limit"):
            dry_run(cluster, render("paper", given).ray_pods["reranker"])
    for pod in render("paper", "admission.cpuLimits=true,admission.diskLimits=true").pods:
        dry_run(cluster, pod)


def test_rays_autoscaler_counts_a_mig_slice_as_a_gpu():
    resources = ray_resources(render("paper", "gpuResource=nvidia.com/mig-3g.40gb"))
    assert resources == ray_resources(render("paper"))
    assert (resources["reranker"]["GPU"], "GPU" in resources["cpu"]) == (1, False)


def test_the_operators_values_reach_every_pod_and_pass_restricted_pod_security(cluster, release, operator):
    cluster.patch(
        "Namespace", cluster.namespace, metadata={"labels": {"pod-security.kubernetes.io/enforce": "restricted"}}
    )
    cluster.add_nodes()
    cluster.add("ServiceAccount", "ours")
    cluster.add("PriorityClass", "serving", value=1000)
    values = {
        "pods": {"labels": {"azure.workload.identity/use": "true"}, "priorityClassName": "serving"},
        "serviceAccount": {"name": "ours"},
        "httpRoute": {"enabled": True, "parentRefs": [{"name": "edge"}], "hostnames": ["video.example.com"]},
        "backup": {"enabled": True, "place": "s3://backups/video", "options": {"region": "eu-west-1"}},
        "extraObjects": [
            {"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": "{{ .Release.Name }}-a"}},
            "apiVersion: v1\nkind: ConfigMap\nmetadata: {name: {{ .Release.Name }}-b}",
        ],
    }
    release.upgrade(values=values)
    assert not operator.settle()
    backup = cluster.get("CronJob", "demo-covrage-backup")["spec"]["jobTemplate"]["spec"]["template"]
    dry_run(cluster, backup)
    pods = [*cluster.all("Pod"), backup]
    assert len(pods) == 8
    for pod in pods:
        assert pod["metadata"]["labels"]["azure.workload.identity/use"] == "true"
        assert pod["spec"]["priorityClassName"] == "serving"
    assert sum(pod["spec"]["serviceAccountName"] == "ours" for pod in pods) == 5
    assert not cluster.get("ServiceAccount", "demo-covrage")
    assert cluster.get("ConfigMap", "demo-a") and cluster.get("ConfigMap", "demo-b")

    route, service = cluster.get("HTTPRoute", "demo-covrage")["spec"], release.service["spec"]["serveService"]
    (rule,) = route["rules"]
    assert rule["backendRefs"] == [{"name": service["metadata"]["name"], "port": service["spec"]["ports"][0]["port"]}]
    assert (route["parentRefs"], rule["timeouts"]) == ([{"name": "edge"}], {"request": "1h"})

"""What every values file renders to."""

import json
import re
import subprocess
import sys
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

import jsonschema
import kubernetes_validate
import pytest
import yaml

from serve.deployments.environment import NODE_ENVIRONMENT
from tests.chart.helm import CHART, FILES, IMAGE, STACK, VARIANTS, Rendered, helm, render, stack_chart
from tests.support.components import ROOT, outside_data

every_variant = pytest.mark.parametrize("variant", VARIANTS)
CUSTOM = {"RayService", "PodMonitor", "PrometheusRule", "HTTPRoute"}


def closed(schema):
    """The schema, with unknown keys forbidden wherever it lists the known ones."""
    if isinstance(schema, list):
        return [closed(part) for part in schema]
    if not isinstance(schema, dict):
        return schema
    lists_keys = schema.get("type") == "object" and "properties" in schema
    shut = (
        {"additionalProperties": False} if lists_keys and not schema.get("x-kubernetes-preserve-unknown-fields") else {}
    )
    return {**shut, **{key: closed(value) for key, value in schema.items()}}


def references(value, key):
    if isinstance(value, dict):
        yield from [value[key]] if key in value else []
        value = list(value.values())
    for part in value if isinstance(value, list) else ():
        yield from references(part, key)


def test_the_values_files_are_there():
    assert FILES.keys() == {"paper", "single-gpu", "cpu", "no-gpu", "production"}


def test_the_file_that_releases_without_a_gpu_were_made_from_keeps_its_profile():
    old, new = (yaml.safe_load(FILES[name].read_text()) for name in ("no-gpu", "cpu"))
    assert (old["profile"], {**old, "profile": "cpu"}) == ("lite", new)


@every_variant
def test_helm_lint_has_no_complaint(variant):
    done = helm("lint", "--strict", CHART, *IMAGE, values=VARIANTS[variant], check=False)
    assert done.returncode == 0, done.stdout
    assert "WARN" not in done.stdout.upper()


@pytest.mark.parametrize("kubernetes", ["1.28", "1.37"])
@every_variant
def test_objects_pass_strict_kubernetes_validation(variant, kubernetes):
    rendered = render(variant)
    ray_pods = [{"apiVersion": "v1", "kind": "Pod", **template} for template in rendered.ray_pods.values()]
    for found in (*rendered, *ray_pods):
        if found["kind"] not in CUSTOM:
            kubernetes_validate.validate(found, kubernetes, strict=True)


def test_that_validation_would_catch_a_typo():
    service = render("paper").one("Service", "s3")
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate({**service, "spec": {**service["spec"], "selectr": {}}}, "1.37", strict=True)


@every_variant
def test_the_rayservice_passes_kuberays_schema_with_unknown_keys_forbidden(variant):
    schema = json.loads(outside_data("kuberay/rayservice-v1.schema.json").read_text())
    validator, service = jsonschema.Draft4Validator(closed(schema)), render(variant).one("RayService")
    validator.validate(service)
    assert not validator.is_valid({**service, "spec": {**service["spec"], "serveConfig2": ""}})


@every_variant
def test_the_rayservice_keeps_the_rules_of_kuberays_operator(variant):
    rendered = render(variant)
    assert rendered.cluster["rayVersion"] == version("ray")
    assert rendered.cluster["authOptions"]["mode"] == "token"
    assert rendered.cluster["enableInTreeAutoscaling"]
    ports = {port["name"] for port in rendered.ray_pods["head"]["spec"]["containers"][0]["ports"]}
    assert ports >= {"serve", "dashboard", "gcs-server"}
    for group in rendered.cluster["workerGroupSpecs"]:
        assert group["minReplicas"] <= group["replicas"] <= group["maxReplicas"]
        assert not group["rayStartParams"].keys() & {"num-cpus", "num-gpus", "memory", "resources"}
    assert not any("restartPolicy" in pod["spec"] for pod in rendered.ray_pods.values())


@every_variant
def test_pods_have_the_least_privilege(variant):
    rendered = render(variant)
    containers = [rendered.cluster["autoscalerOptions"]]
    for pod in rendered.pods:
        spec = pod["spec"]
        assert spec["securityContext"]["runAsNonRoot"] and spec["securityContext"]["runAsUser"] > 0
        assert spec["securityContext"]["seccompProfile"] == {"type": "RuntimeDefault"}
        assert spec["enableServiceLinks"] is False
        # Only the autoscaler talks to Kubernetes.
        assert pod is rendered.ray_pods["head"] or spec["automountServiceAccountToken"] is False
        containers += [*spec["containers"], *spec.get("initContainers", [])]
    for container in containers:
        assert container["securityContext"] == {
            "allowPrivilegeEscalation": False,
            "readOnlyRootFilesystem": True,
            "capabilities": {"drop": ["ALL"]},
        }
        assert container["resources"]["limits"]["memory"]


def test_a_bundled_servers_limits_can_be_loosened_one_at_a_time():
    rendered = render("paper", "milvus.bundled.securityContext.readOnlyRootFilesystem=false")
    milvus, s3 = (server["spec"]["template"]["spec"]["containers"][0] for server in rendered.all("StatefulSet"))
    assert milvus["securityContext"] == {**s3["securityContext"], "readOnlyRootFilesystem": False}


@every_variant
def test_whatever_is_referred_to_is_rendered_or_given(variant):
    rendered = render(variant)
    given = set(re.findall(r"existing(?:Secret|Claim): \"?([\w-]+)", VARIANTS[variant]))
    keys = {secret["metadata"]["name"]: secret["data"] for secret in rendered.all("Secret")}
    token = {"name": rendered.cluster["authOptions"]["secretName"], "key": "auth_token"}
    for reference in (token, *references(rendered, "secretKeyRef")):
        assert reference["name"] in given or reference["key"] in keys[reference["name"]]
    claims = {claim["metadata"]["name"] for claim in rendered.all("PersistentVolumeClaim")}
    assert set(references(rendered, "claimName")) - given == claims
    for pod in rendered.pods:
        mounted = {mount["name"] for container in pod["spec"]["containers"] for mount in container["volumeMounts"]}
        assert mounted == {volume["name"] for volume in pod["spec"]["volumes"]}
    for selecting in (*rendered.all("Service"), *rendered.all("PodDisruptionBudget")):
        labels = selecting["spec"]["selector"].get("matchLabels", selecting["spec"]["selector"])
        assert sum(labels.items() <= pod["metadata"]["labels"].items() for pod in rendered.pods) == 1


def test_no_secret_is_outside_a_secret():
    rendered = render("options")
    assert "hf_not_a_real_token" not in yaml.safe_dump(list(rendered))
    holders = [name for name, pod in rendered.ray_pods.items() if "HF_TOKEN" in str(pod)]
    assert holders == ["embedder", "generator", "reranker"]


def admits(rendered, pod, port, labels, ours):
    """Whether the policies let a pod with `labels` connect; `ours` if it is in the release's namespace."""

    def matches(selector, labels):
        return selector.get("matchLabels", {}).items() <= labels.items()

    policies = [found["spec"] for found in rendered.all("NetworkPolicy") if matches(found["spec"]["podSelector"], pod)]
    return not policies or any(
        ("ports" not in rule or {"port": port} in rule["ports"])
        and any(
            "podSelector" in peer and (ours or "namespaceSelector" in peer) and matches(peer["podSelector"], labels)
            for peer in rule.get("from", [{"namespaceSelector": {}, "podSelector": {}}])
        )
        for policy in policies
        for rule in policy["ingress"]
    )


def test_only_the_api_is_open_to_strangers():
    rendered = render("paper", "redis.type=bundled", "monitoring.podMonitor=true")
    head, worker = (
        {**rendered.ray_pods[name]["metadata"]["labels"], "ray.io/is-ray-node": "yes"} for name in ("head", "cpu")
    )
    servers = [found["spec"]["template"]["metadata"]["labels"] for found in rendered.all("StatefulSet")]
    ports = (2379, 6379, 8000, 8080, 8265, 8333, 8888, 9091, 10001, 19530, 52365)

    def open_to(labels, ours, pods):
        return {port for port in ports for pod in pods if admits(rendered, pod, port, labels, ours)}

    everything = [head, worker, *servers]
    assert open_to({}, True, everything) == {8000}
    assert open_to(worker, False, everything) == {8000}
    assert open_to({"app.kubernetes.io/component": "kuberay-operator"}, False, everything) == {8000, 8265}
    assert open_to({"app.kubernetes.io/name": "prometheus"}, False, everything) == {8000, 8080}
    assert open_to(worker, True, servers) == {6379, 8333, 19530}
    assert open_to(worker, True, [head]) == set(ports)


def test_the_backup_reaches_the_store_alone_and_nothing_is_kept_from_a_collector_of_traces():
    rendered = render("paper", "backup.enabled=true,backup.place=s3://elsewhere,backup.existingSecret=keys")
    backup = rendered.one("CronJob")["spec"]["jobTemplate"]["spec"]["template"]["metadata"]["labels"]
    milvus, s3 = (found["spec"]["template"]["metadata"]["labels"] for found in rendered.all("StatefulSet"))
    assert admits(rendered, s3, 8333, backup, ours=True) and not admits(rendered, milvus, 19530, backup, ours=True)
    assert all(found["spec"]["policyTypes"] == ["Ingress"] for found in rendered.all("NetworkPolicy"))


def test_a_narrowed_api_still_admits_helm_test():
    rendered = render("options")
    worker = {**rendered.ray_pods["cpu"]["metadata"]["labels"], "ray.io/is-ray-node": "yes"}
    assert admits(rendered, worker, 8000, rendered.one("Pod")["metadata"]["labels"], ours=True)
    assert not admits(rendered, worker, 8000, {}, ours=True)


def test_budgets_let_a_drain_go_on_unless_single_pods_are_protected():
    def budgets(variant):
        return {
            budget["metadata"]["name"].removeprefix("demo-covrage-"): budget["spec"]["minAvailable"]
            for budget in render(variant).all("PodDisruptionBudget")
        }

    assert budgets("paper") == {}
    assert budgets("production") == {"workers-cpu": 1, "workers-embedder": 1, "workers-reranker": 1}
    assert budgets("options") == {"head": 1, "workers-cpu": 1, "workers-embedder": 1, "workers-reranker": 1}


def test_a_worker_is_given_the_time_to_drain():
    for pod in (group["template"] for group in render("paper", "pods.drainSeconds=300").cluster["workerGroupSpecs"]):
        (container,) = pod["spec"]["containers"]
        assert {"name": "RAY_GRACEFUL_SHUTDOWN_DRAIN_TIMEOUT_S", "value": "300"} in container["env"]
        pause = int(container["lifecycle"]["preStop"]["exec"]["command"][1])
        assert pod["spec"]["terminationGracePeriodSeconds"] > pause + 300


def test_the_ingress_streams_to_the_serve_service():
    rendered = render("production")
    ingress, service = rendered.one("Ingress"), rendered.one("RayService")["spec"]["serveService"]
    (backend,) = references(ingress, "service")
    assert backend == {"name": service["metadata"]["name"], "port": {"number": service["spec"]["ports"][0]["port"]}}
    nginx = {key.split("/")[1]: value for key, value in ingress["metadata"]["annotations"].items()}
    assert (nginx["proxy-body-size"], nginx["proxy-buffering"], nginx["proxy-request-buffering"]) == ("0", "off", "off")


@pytest.mark.parametrize(
    ("variant", "tag"), [("paper", "gpu"), ("single-gpu", "gpu"), ("no-gpu", "cpu"), ("cpu", "cpu")]
)
def test_all_ray_pods_run_the_image_that_a_release_publishes(variant, tag):
    images = set(references(list(render(variant).ray_pods.values()), "image"))
    assert images == {f"example/covrage:{version('covrage')}-{tag}"}


def test_every_ray_pod_has_the_environment_that_the_manual_gives_a_node():
    printed = subprocess.check_output([sys.executable, "-m", "serve.deployments.environment"], text=True)
    assert dict(variable.split("=") for variable in printed.split()) == NODE_ENVIRONMENT
    for pod in render("paper").ray_pods.values():
        given = {variable["name"]: variable.get("value") for variable in pod["spec"]["containers"][0]["env"]}
        assert NODE_ENVIRONMENT.items() <= given.items()


def test_ray_still_needs_the_deprecated_metrics_interval():
    """Once this fails, Ray reads the variables that replace `metrics_interval_s`, so remove that field."""
    sources = Path(find_spec("ray").origin).with_name("serve").glob("_private/*.py")
    assert [file.name for file in sources if "_METRIC_PUSH_INTERVAL_S" in file.read_text()] == ["constants.py"]


def test_the_readme_names_every_section_of_the_values():
    named = set(re.findall(r"`(\w+)[.`]", (CHART / "README.md").read_text()))
    assert yaml.safe_load(FILES["paper"].read_text()).keys() <= named


def test_the_guide_to_an_air_gap_lists_every_image_and_its_values_mirror_them(tmp_path):
    guide, stack = (ROOT / "docs/air-gap.md").read_text(), stack_chart(tmp_path / "stack")
    listed = {
        image for row in re.findall(r"^\| (`.+?) \|", guide, re.MULTILINE) for image in re.findall("`(.+?)`", row)
    }
    operator = yaml.safe_load((STACK / "Chart.yaml").read_text())["dependencies"][1]
    listed.remove(f"quay.io/kuberay/operator:v{operator['version']}")

    def images(values, **shared):
        rendered = Rendered(helm("template", stack, values={"covrage": values, **shared}).stdout)
        return set(references(rendered, "image"))

    everything = {"image": {"repository": "covrage"}, "redis": {"type": "bundled"}}
    variants = [{**yaml.safe_load(VARIANTS[name]), **everything} for name in ("paper", "cpu", "options")]
    assert set().union(*map(images, variants)) == listed

    example = yaml.safe_load(re.search(r"```yaml\n(.+?)```", guide, re.DOTALL)[1])
    shared = {"global": example.pop("global")}
    paths = {image.removeprefix("registry.k8s.io/") for image in listed if not image.endswith("-cpu")}
    assert images({**everything, **example}, **shared) == {f"registry.example.com/mirror/{path}" for path in paths}

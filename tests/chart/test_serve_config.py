"""The rendered Serve config against Ray's schema, our settings and the worker groups."""

import shutil

import pytest
import yaml

from cascade.settings import Settings
from serve.cluster.needs import pods_needed
from serve.cluster.values import read_install
from serve.deployments.arguments import refuse_secrets
from serve.deployments.plan import deployment_names, options
from tests.chart.helm import CHART, FILES, IMAGE, VARIANTS, Rendered, helm, render
from tests.chart.pods import environment, ray_resources

every_variant = pytest.mark.parametrize("variant", VARIANTS)


def application(rendered):
    (only,) = rendered.serve_config["applications"]
    return only


def deployments(rendered):
    return {deployment["name"]: deployment for deployment in application(rendered)["deployments"]}


@every_variant
def test_it_passes_rays_schema_with_unknown_keys_forbidden(variant):
    from ray.serve.config import AutoscalingConfig
    from ray.serve.schema import ServeDeploySchema

    ServeDeploySchema.model_validate(render(variant).serve_config, extra="forbid")
    for deployment in deployments(render(variant)).values():
        AutoscalingConfig.model_validate(deployment["autoscaling_config"], extra="forbid")


@every_variant
def test_the_settings_pass_ours_and_name_the_profiles_deployments(variant, monkeypatch):
    rendered = render(variant)
    container = rendered.ray_pods["cpu"]["spec"]["containers"][0]
    for variable in container["env"]:
        monkeypatch.setenv(variable["name"], variable.get("value", "a-secret-of-some-length"))
    args = application(rendered)["args"]
    settings = Settings.load(**args, **deployments(rendered)["cascade"]["user_config"])
    refuse_secrets(args, settings)
    assert settings.api.write_keys and settings.api.read_keys
    assert settings.milvus.uri and settings.store.url
    assert sorted(deployments(rendered)) == sorted(deployment_names(settings))


def test_siglip_gets_an_embedder_on_the_cpu_and_no_other_model():
    rendered = render("no-gpu", "profile=siglip", "settings.siglip.model=some/encoder")
    settings = Settings(**application(rendered)["args"])
    assert (settings.profile, settings.siglip.model) == ("siglip", "some/encoder")
    assert sorted(deployments(rendered)) == sorted(deployment_names(settings))
    for planned in (deployments(rendered)["embedder"], options("embedder", settings)):
        assert planned["ray_actor_options"]["num_gpus"] == 0


def test_the_transcriber_starts_at_zero_among_the_cpu_work_or_in_a_group_of_its_own():
    planned = deployments(render("paper"))["transcriber"]
    assert planned["autoscaling_config"]["min_replicas"] == 0
    assert planned["ray_actor_options"] == {"num_cpus": 1, "num_gpus": 0, "resources": {"covrage-cpu": 0.001}}
    group = "workers.ears.minPods=0,workers.ears.maxPods=4,workers.ears.cpus=2,workers.ears.gpus=0"
    group += ",workers.ears.memory=6Gi,workers.ears.disk=5Gi"
    apart = render("paper", f"{group},deployments.transcriber.workers=ears")
    (resource,) = deployments(apart)["transcriber"]["ray_actor_options"]["resources"]
    assert [name for name, declared in ray_resources(apart).items() if resource in declared] == ["ears"]


def test_the_bundled_servers_and_their_clients_share_credentials():
    rendered = render("paper")
    ours, milvus, s3 = (
        environment(pod["spec"]["containers"][0], rendered)
        for pod in (
            rendered.ray_pods["cpu"],
            *(rendered.one("StatefulSet", name)["spec"]["template"] for name in ("milvus", "s3")),
        )
    )
    assert ours["COVRAGE_MILVUS__TOKEN"] == f"root:{milvus['COMMON_SECURITY_DEFAULTROOTPASSWORD']}"
    for key in ("ACCESS_KEY_ID", "SECRET_ACCESS_KEY"):
        assert ours[f"COVRAGE_STORE__OPTIONS__{key}"] == s3[f"AWS_{key}"]


def test_values_reach_the_settings_unchanged():
    rendered = render("options", "gates.confident_score=0.65")
    settings = Settings(**application(rendered)["args"], **deployments(rendered)["cascade"]["user_config"])
    policy = settings.policy_named()
    assert (policy.name, policy.bypass_margin, policy.confident_score, policy.verify) == ("grounded", 0.3, 0.65, "off")
    assert settings.limits.video_bytes == 8 << 30


@pytest.mark.parametrize("variant", ["paper", "single-gpu"])
def test_the_defaults_are_the_services_own(variant):
    settings = Settings(**application(render(variant))["args"])
    for name, rendered in deployments(render(variant)).items():
        planned = options(name, settings)
        assert rendered["ray_actor_options"] == planned["ray_actor_options"]
        most = {"max_replicas": rendered["autoscaling_config"]["max_replicas"]}
        assert rendered["autoscaling_config"] == {**planned["autoscaling_config"], **most}


@every_variant
def test_each_deployment_fits_one_worker_group_at_its_fewest_and_its_most(variant):
    rendered = render(variant)
    resources = ray_resources(rendered)
    assert resources.pop("head")["CPU"] == 0
    for replicas, pods in (("min_replicas", "replicas"), ("max_replicas", "maxReplicas")):
        groups = rendered.cluster["workerGroupSpecs"]
        free = [dict(resources[group["groupName"]]) for group in groups for _ in range(group[pods])]
        for name, deployment in deployments(rendered).items():
            actor = deployment["ray_actor_options"]
            asks = {"CPU": actor["num_cpus"], "GPU": actor["num_gpus"], **actor["resources"]}
            assert sum(actor["resources"].keys() <= has.keys() for has in resources.values()) == 1
            for _ in range(deployment["autoscaling_config"][replicas]):
                pod = next((pod for pod in free if all(pod.get(key, 0) >= ask for key, ask in asks.items())), None)
                assert pod, f"no room for {name} at {replicas}"
                pod.update({key: pod.get(key, 0) - ask for key, ask in asks.items()})


@pytest.mark.parametrize(("variant", "gpus"), [("paper", 3), ("single-gpu", 1), ("no-gpu", 0), ("production", 5)])
def test_the_gpus_that_a_values_file_starts_with(variant, gpus):
    resources, groups = ray_resources(render(variant)), render(variant).cluster["workerGroupSpecs"]
    assert sum(group["replicas"] * resources[group["groupName"]].get("GPU", 0) for group in groups) == gpus


@pytest.mark.parametrize(
    "change",
    ["gates.bypass_margin=0.4", "policy=fast", "deployments.reranker.maxReplicas=6", "autoscaling.upSeconds=30"],
)
def test_thresholds_and_bounds_change_neither_the_cluster_nor_the_arguments(change):
    before, after = render("paper"), render("paper", change)
    assert after.serve_config != before.serve_config
    assert after.cluster == before.cluster
    assert application(after)["args"] == application(before)["args"]


def test_a_setting_keeps_the_cluster():
    before, after = render("paper"), render("paper", "settings.limits.top=50")
    assert application(after)["args"]["limits"] == {"top": 50}
    assert after.cluster == before.cluster


def test_a_new_chart_version_alone_restarts_nothing(tmp_path):
    chart = shutil.copytree(CHART, tmp_path / "covrage")
    (chart / "Chart.yaml").write_text(
        yaml.safe_dump({**yaml.safe_load((CHART / "Chart.yaml").read_text()), "version": "9.0.0"})
    )
    before, after = render("paper"), Rendered(helm("template", "demo", chart, "-n", "video", *IMAGE).stdout)
    for kind in ("RayService", "StatefulSet"):
        assert [found["spec"] for found in after.all(kind)] == [found["spec"] for found in before.all(kind)]


@pytest.mark.parametrize(
    ("variant", "roles", "gpu_groups"),
    [
        ("paper", "reranker", {"embedder", "generator"}),
        ("paper", "embedder reranker generator", set()),
        ("no-gpu", "reranker generator", set()),
    ],
)
def test_a_role_on_a_model_server_gets_no_gpu(variant, roles, gpu_groups):
    given = [f"settings.remote.{role}.{it}" for role in roles.split() for it in ("url=http://models.test", "model=m")]
    rendered = render(variant, *given)
    settings = Settings(**application(rendered)["args"])
    assert sorted(deployments(rendered)) == sorted(deployment_names(settings))
    for role in roles.split():
        assert deployments(rendered)[role]["ray_actor_options"]["num_gpus"] == 0
        assert f"covrage-{role}" in ray_resources(rendered)["cpu"]
    assert set(rendered.ray_pods) == {"head", "cpu", *gpu_groups}
    assert rendered.ray_pods["cpu"]["spec"]["containers"][0]["image"].endswith("-gpu" if gpu_groups else "-cpu")
    needed = pods_needed(read_install([FILES[variant]], given).values)
    assert {pods.name for pods in needed if "nvidia.com/gpu" in pods.requests} == {f"workers.{it}" for it in gpu_groups}

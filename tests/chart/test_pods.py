"""What the pods need in order to be admitted, to start and to stop."""

import os
import subprocess

import pytest

from cascade.settings import Settings
from serve.deployments.arguments import refuse_secrets
from tests.chart.helm import CHART, IMAGE, Rendered, helm, render
from tests.chart.pods import environment, ray_resources
from tests.support.waiting import until


def variables(rendered, group):
    return environment(rendered.ray_pods[group]["spec"]["containers"][0], rendered)


def test_ray_does_not_give_up_on_a_replica_that_fails_to_start():
    from serve.app import _conduct

    for name in ("embedder", "gallery", "api"):
        most = _conduct(name, Settings()).get("max_constructor_retry_count", 20)
        each = int(variables(render("paper"), "head").get("RAY_SERVE_MAX_PER_REPLICA_RETRY_COUNT", 3))
        # A day, at one failure a second.
        assert min(most, each) > 24 * 3600


def test_the_autoscaler_starts_again_until_it_is_told_to_stop(tmp_path):
    calls = tmp_path / "calls"
    calls.touch()
    (tmp_path / "ray").write_text(f'#!/bin/sh\necho "$@" >> {calls}\nexit 1\n')
    (tmp_path / "ray").chmod(0o755)
    env = {"PATH": f"{tmp_path}:{os.defpath}", "RAY_CLUSTER_NAME": "demo", "RAY_CLUSTER_NAMESPACE": "video"}
    with subprocess.Popen(["bash", "-c", "--", *render("paper").cluster["autoscalerOptions"]["args"]], env=env) as loop:
        try:
            until(lambda: calls.read_text().count("\n") > 1, 30, "a second start")
        finally:
            loop.terminate()
    assert loop.returncode == 0
    assert set(calls.read_text().splitlines()) == {"kuberay-autoscaler --cluster-name demo --cluster-namespace video"}


def test_workers_log_to_their_output_and_a_users_variable_replaces_the_charts():
    assert [variables(render("paper"), group).get("RAY_LOG_TO_STDERR") for group in ("cpu", "head")] == ["1", None]
    given = {"RAY_LOG_TO_STDERR": "0", "OTEL_EXPORTER_OTLP_ENDPOINT": "http://collector.test:4318"}
    values = {"pods": {"env": [{"name": name, "value": value} for name, value in given.items()]}}
    for pod in Rendered(helm("template", CHART, *IMAGE, values=values).stdout).ray_pods.values():
        env = pod["spec"]["containers"][0]["env"]
        assert [variable for variable in env if variable["name"] in given] == values["pods"]["env"]


def test_the_head_stops_soon():
    rendered = render("paper", "pods.drainSeconds=300")
    assert variables(rendered, "head")["RAY_GRACEFUL_SHUTDOWN_DRAIN_TIMEOUT_S"] == "5"
    assert 10 + 5 < rendered.ray_pods["head"]["spec"]["terminationGracePeriodSeconds"] <= 30


@pytest.mark.parametrize(("variant", "limit"), [("no-gpu", "358MiB"), ("paper", "1433MiB")])
def test_the_bundled_s3_server_collects_garbage_below_its_limit(variant, limit):
    (container,) = render(variant).one("StatefulSet", "s3")["spec"]["template"]["spec"]["containers"]
    assert environment(container, render(variant))["GOMEMLIMIT"] == limit


def test_every_container_can_have_a_cpu_limit_that_changes_nothing_for_ray():
    rendered = render("no-gpu", "admission.cpuLimits=true,loadTest.enabled=true,redis.type=bundled")
    specs = [pod["spec"] for pod in rendered.pods]
    containers = [container for spec in specs for container in (*spec["containers"], *spec.get("initContainers", []))]
    limits = {found["resources"]["limits"].get("cpu") for found in (*containers, rendered.cluster["autoscalerOptions"])}
    assert limits == {"1", "2"}
    assert ray_resources(rendered) == ray_resources(render("no-gpu"))


def test_user_ids_can_be_left_to_the_cluster():
    rendered = render("paper", "admission.assignedUsers=true,loadTest.enabled=true,redis.type=bundled")
    contexts = {
        pod["metadata"]["labels"]["app.kubernetes.io/component"]: pod["spec"]["securityContext"]
        for pod in rendered.pods
    }
    assert [name for name, has in contexts.items() if has.keys() & {"runAsUser", "runAsGroup", "fsGroup"}] == ["milvus"]
    assert all(context["runAsNonRoot"] for context in contexts.values())


def test_sources_get_their_own_options_and_secret_and_nothing_of_the_bundled_stores(monkeypatch):
    rendered = render("paper", "store.sources.options.region=eu-west-1,store.sources.existingSecret=footage")
    (source,) = rendered.ray_pods["cpu"]["spec"]["containers"][0]["envFrom"]
    assert source["secretRef"] == {"name": "footage"}
    given = {**variables(rendered, "cpu"), f"{source['prefix']}AWS_ACCESS_KEY_ID": "theirs"}
    assert not [name for name in given if name.startswith("AWS_")]
    for name, value in given.items():
        monkeypatch.setenv(name, value)
    args = rendered.serve_config["applications"][0]["args"]
    refuse_secrets(args, settings := Settings.load(**args))
    assert settings.store.source_options == {"region": "eu-west-1", "aws_access_key_id": "theirs"}


def test_gallery_keys_come_from_their_own_secret():
    rendered = render("paper", "credentials.galleryKeysSecret=tenants")
    named = {it["name"]: it for it in rendered.ray_pods["cpu"]["spec"]["containers"][0]["env"]}
    assert named["COVRAGE_API__GALLERY_KEYS"]["valueFrom"]["secretKeyRef"] == {"name": "tenants", "key": "gallery-keys"}

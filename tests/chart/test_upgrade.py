"""Upgrades beside KubeRay's operator, from this chart and from the released one."""

import re
from copy import deepcopy
from pathlib import Path

import pytest

from tests.chart.helm import CHART, IMAGE, VARIANTS, helm, render
from tests.chart.operator import written_back

RELEASED = Path(__file__).with_name("covrage-0.1.0.tgz")
ODD_SIZES = "head.cpus=1.50,head.memory=1.5Gi,head.disk=2000M,workers.cpu.memory=0.3Gi,workers.cpu.disk=1024Gi"
# What Kubernetes refuses to change, what the data hangs on, and the Serve config, which the old image must read too.
FIXED = {
    "StatefulSet": ("spec.selector", "spec.serviceName", "spec.podManagementPolicy", "spec.template.spec.volumes"),
    "PersistentVolumeClaim": ("spec",),
    "Service": ("spec",),
    "Secret": ("data",),
    "RayService": ("spec.serveConfigV2", "spec.serveService.metadata.name", "spec.rayClusterConfig.authOptions"),
}


@pytest.mark.parametrize("given", [*VARIANTS, f"paper {ODD_SIZES},admission.cpuLimits=true"])
def test_the_rayservice_is_a_fixed_point_of_what_the_operator_would_write_back(given):
    service = render(*given.split()).one("RayService")
    assert written_back(service) == service


def test_sizes_keep_their_amounts_in_canonical_form():
    head, worker = (render("paper", ODD_SIZES).ray_pods[name]["spec"]["containers"][0] for name in ("head", "cpu"))
    assert head["resources"]["requests"] == {"cpu": "1500m", "memory": "1536Mi", "ephemeral-storage": "2G"}
    assert worker["resources"]["requests"] == {"cpu": "4", "memory": "308Mi", "ephemeral-storage": "1Ti"}


def upgrade(api, chart, *arguments, values=None):
    """Helm's output if it fails. Otherwise the operator then has its turn."""
    options = "-n", "video", "--install", "--disable-openapi-validation", *IMAGE
    done = helm("upgrade", "demo", chart, *options, *arguments, values=values, kubeconfig=api.kubeconfig, check=False)
    if done.returncode:
        return done.stdout
    api.update(written_back(*api.all("RayService")))
    return None


def fixed(api):
    found = {}
    for (kind, _, name), value in deepcopy(api.objects).items():
        for path in () if name.startswith("sh.helm.") else FIXED.get(kind, ()):
            found[kind, name, path] = value
            for key in path.split("."):
                found[kind, name, path] = found[kind, name, path][key]
    return found


def test_a_new_release_upgrades_without_force(api):
    assert not upgrade(api, CHART)
    assert not upgrade(api, CHART, "--set", "image.tag=next")


@pytest.mark.parametrize("reuse", [True, False])
def test_a_release_of_the_first_chart_upgrades_with_force_once_and_keeps_its_data(api, reuse):
    values = VARIANTS["no-gpu"] + "redis: {type: bundled}"
    assert not upgrade(api, RELEASED, values=values)
    before = fixed(api)
    assert {kind for kind, _, _ in before} == FIXED.keys()

    def again(*arguments):
        return upgrade(api, CHART, *arguments, *["--reuse-values"] * reuse, values=None if reuse else values)

    assert "conflict" in again()
    assert not again("--force-conflicts")
    after = fixed(api)
    # The one thing that the old image lacks. The docs give the step that this calls for.
    config = "RayService", "demo-covrage", "spec.serveConfigV2"
    after[config] = re.sub(r" +policy: \{policy_function: \S+\.on_pairs\}\n", "", after[config])
    assert after == before
    assert not again("--set", "image.tag=next")

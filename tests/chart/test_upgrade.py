"""Upgrades beside KubeRay's operator, from this chart and from the released ones."""

import re
from functools import reduce
from operator import getitem
from pathlib import Path

import pytest

from tests.chart.helm import PROGRAM, VARIANTS, Release, render
from tests.chart.operator import written_back
from tests.support.waiting import until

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


def released(commit):
    return Path(__file__).with_name(f"covrage-{commit}.tgz")


def fixed(cluster):
    found = {}
    for kind, paths in FIXED.items():
        for value in cluster.all(kind, "app.kubernetes.io/part-of=covrage"):
            for path in ("metadata.uid", *paths):
                found[kind, value["metadata"]["name"], path] = reduce(getitem, path.split("."), value)
    return found


@pytest.mark.parametrize("reuse", [True, False])
@pytest.mark.parametrize("commit", ["da3a5d7", "62fb89a"])
def test_a_release_upgrades_and_keeps_its_profile_credentials_and_claims(cluster, operator, commit, reuse):
    release, values = (
        Release(cluster),
        re.sub(r" +transcriber: .*\n", "", VARIANTS["no-gpu"]) + "redis: {type: bundled}",
    )
    cluster.add_nodes(gpu_nodes=0)
    cluster.add_storage_class()
    release.upgrade(chart=released(commit), values=values)
    assert not operator.settle()
    until(lambda: {claim["status"]["phase"] for claim in cluster.all("PersistentVolumeClaim")} == {"Bound"})
    before = fixed(cluster)
    assert {kind for kind, _, _ in before} == FIXED.keys()

    given = {"flags": ["--reuse-values"]} if reuse else {"flags": [], "values": values}
    if commit == "da3a5d7" and PROGRAM == "helm":
        assert "conflict" in release.refusal(**given)
        release.upgrade(**{**given, "flags": [*given["flags"], "--force-conflicts"]})
    else:
        release.upgrade(**given)
    after = fixed(cluster)
    config = "RayService", "demo-covrage", "spec.serveConfigV2"
    # The old images lack these two things. The docs give the step that this calls for.
    after[config] = re.sub(r"( +)- name: transcriber\n(\1 .*(\n|$))+", "", after[config])
    if commit == "da3a5d7":
        after[config] = re.sub(r" +policy: \{policy_function: \S+\.on_pairs\}\n", "", after[config])
    assert after.pop(config).strip() == (old := before.pop(config).strip()) and after == before
    assert "profile: lite" in old

    if reuse:
        operator.reconcile()
        release.rotate_keys()
        kept = release.credentials, release.claims
        release.upgrade("image.tag=next", **given)
        release.run("rollback")
        assert not release.image.endswith(":next")
        assert (release.credentials, release.claims) == kept


def test_going_back_to_a_released_chart_by_an_upgrade_keeps_the_keys_of_today(cluster):
    release = Release(cluster)
    release.upgrade(chart=released("62fb89a"))
    release.upgrade("image.tag=next")
    release.rotate_keys()
    kept = release.credentials, release.claims
    release.upgrade(chart=released("62fb89a"))
    assert not release.image.endswith(":next")
    assert (release.credentials, release.claims) == kept

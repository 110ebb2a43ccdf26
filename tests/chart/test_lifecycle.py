"""Real Helm installs, upgrades, rolls back and uninstalls on a real control plane."""

import re
import shlex
import ssl
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version
from json import loads

import httpx
import pytest
import yaml

from tests.chart.helm import CHART, IMAGE, PROGRAM, STACK, VARIANTS, Release, Rendered, helm, render, stack_chart
from tests.support.waiting import until


@pytest.fixture
def release(cluster):
    return Release(cluster)


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    return stack_chart(tmp_path_factory.mktemp("stack") / "chart")


def advised_patch(refusal):
    """The name and the patch of the `kubectl patch` command that ends a refusal."""
    words = shlex.split(re.search(r"kubectl .*'", refusal)[0])
    return words[words.index("patch") + 2], loads(words[-1])


def start(release, operator, **storage):
    release.cluster.add_nodes()
    release.cluster.add_storage_class(**storage)
    release.upgrade()
    assert not operator.settle()
    until(lambda: {claim["status"]["phase"] for claim in release.cluster.all("PersistentVolumeClaim")} == {"Bound"})


def grow(release, *assignments):
    """Upgrades to a larger claim. Helm 3 changes nothing, and names the command that must come first."""
    if PROGRAM != "helm":
        name, patch = advised_patch(release.refusal(*assignments))
        release.cluster.patch("PersistentVolumeClaim", name, **patch)
    release.upgrade(*assignments)


def test_credentials_and_claims_outlive_upgrades_rollbacks_and_uninstalling(release, operator):
    notes = release.upgrade().stdout
    first, claims = release.credentials, release.claims
    assert len(set(first.values())) == len(first) and claims.keys() == {"milvus", "s3"}
    assert "get secret demo-covrage-credentials" in notes and "/v1/galleries/default/search" in notes

    operator.reconcile()
    release.rotate_keys()
    rotated = release.credentials
    assert rotated["write-keys"] != first["write-keys"]
    assert "get the new settings at once" in release.upgrade("policy=fast,upgradeStrategy=None,image.tag=next").stdout
    assert "policy: fast" in release.service["spec"]["serveConfigV2"]
    operator.reconcile()
    release.run("rollback")
    assert "policy: fast" not in release.service["spec"]["serveConfigV2"]
    assert (release.credentials, release.claims) == (rotated, claims)

    release.run("uninstall")
    operator.reconcile()
    assert not release.service and not release.cluster.all("StatefulSet")
    release.upgrade()
    assert (release.credentials, release.claims) == (rotated, claims)


def test_an_upgrade_makes_a_credential_that_is_missing_and_keeps_the_rest(release):
    release.upgrade()
    first = release.credentials
    release.cluster.patch("Secret", "demo-covrage-credentials", data={"read-keys": None, "ours": "YQ=="})
    release.upgrade()
    assert release.credentials["read-keys"] != first["read-keys"]
    assert release.credentials == {**first, "read-keys": release.credentials["read-keys"], "ours": "YQ=="}


def test_without_the_cluster_the_credentials_and_claims_are_no_hooks():
    """Argo CD would delete a hook, and so the data, at each sync."""
    hooks = [found for found in render("cpu", "modelCache.download=true") if "helm.sh/hook'" in str(found["metadata"])]
    assert [found["metadata"]["name"] for found in hooks] == ["demo-covrage-test"]


def test_a_claim_grows_and_then_stands_in_the_way_of_no_rollback_or_install(release, operator):
    start(release, operator)
    identity, _ = release.claims["milvus"]
    grow(release, "milvus.bundled.volume.size=100Gi")
    grow(release, "milvus.bundled.volume.size=1T", "image.tag=next")
    for step in (("rollback", 2), ("rollback", 1), ("uninstall",)):
        release.run(*step)
    operator.reconcile()
    release.upgrade()
    assert release.claims["milvus"] == (identity, "1T")


def test_a_change_that_a_claim_cannot_take_applies_nothing(release, operator):
    start(release, operator, allowVolumeExpansion=False)
    before = release.image, release.claims
    for change, cause in {
        "size=100Gi": "support resize" if PROGRAM == "helm" else "patch pvc demo-covrage-milvus",
        "storageClass=other": 'storageClass "disk"',
    }.items():
        assert cause in release.refusal(f"milvus.bundled.volume.{change}", "image.tag=next")
    assert (release.image, release.claims) == before

    release.cluster.delete("PersistentVolumeClaim", "demo-covrage-milvus")
    assert "still being deleted" in release.refusal("image.tag=next")


def test_an_install_waits_for_the_rayservice_of_the_last_one_to_go(release):
    release.upgrade()
    release.run("uninstall")
    refusal = release.refusal()
    assert "still being deleted" in refusal
    name, patch = advised_patch(refusal)
    release.cluster.patch("RayService", name, **patch)
    release.upgrade()
    assert "deletionTimestamp" not in release.service["metadata"]


def test_the_umbrella_deletes_the_rayservice_before_anything_else(stack, release, operator):
    cluster = release.cluster
    cluster.add_nodes()
    notes = release.run("install", stack, "--set", f"covrage.{IMAGE[1]}").stdout
    assert "port-forward service/demo-covrage-serve-svc" in notes
    with ThreadPoolExecutor() as pool:
        uninstalling = pool.submit(release.run, "uninstall", "--timeout", "60s")
        (pod,) = until(lambda: cluster.all("Pod", "app.kubernetes.io/component=uninstall"), 60)
        assert cluster.all("StatefulSet") and "deletionTimestamp" not in release.service["metadata"]

        # What the pod's kubectl asks of the API server, with the pod's own account.
        assert pod["spec"]["containers"][0]["command"][:4] == ["kubectl", "delete", "rayservice", "demo-covrage"]
        account = cluster.path("ServiceAccount", pod["spec"]["serviceAccountName"], "token")
        token = cluster.plane.request("POST", account, {"spec": {}})["status"]["token"]
        trust = ssl.create_default_context(cafile=cluster.plane.certificate)
        headers = {"Authorization": f"Bearer {token}"}
        with httpx.Client(base_url=cluster.plane.url, verify=trust, headers=headers, trust_env=False) as api:
            assert api.delete(cluster.path("RayService", "another")).status_code == 403
            until(lambda: api.delete(cluster.path("RayService", "demo-covrage")).is_success, 10)
            api.get(
                cluster.path("RayService"), params={"fieldSelector": "metadata.name=demo-covrage"}
            ).raise_for_status()
        with operator.running():
            uninstalling.result()
    assert not (release.service or cluster.all("StatefulSet") or cluster.all("Role") or cluster.all("Job"))


def test_the_models_are_downloaded_where_they_will_run_before_anything_else_starts(release, operator):
    cluster = release.cluster
    cluster.add_nodes()
    cluster.add_storage_class()
    given = "modelCache.download=true,huggingFace.token=hf_not_a_real_token"
    with ThreadPoolExecutor() as pool:
        installing = pool.submit(release.upgrade, given, values=VARIANTS["single-gpu"], flags=["--timeout", "60s"])
        until(lambda: cluster.provision() or any(pod["spec"].get("nodeName") for pod in cluster.all("Pod")), 60)
        (pod,) = cluster.all("Pod")
        assert pod["spec"]["nodeName"].startswith("gpu-") and not release.service
        token = pod["spec"]["containers"][0]["env"][-1]["valueFrom"]["secretKeyRef"]
        assert token["key"] in cluster.get("Secret", token["name"])["data"]
        with operator.running():
            installing.result()
    assert release.service and not cluster.all("Job") and not cluster.get("Secret", token["name"])


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_umbrella_renders_the_same_service(stack, variant):
    arguments = stack, "-n", "video", "--set", f"covrage.{IMAGE[1]}"
    values = {"covrage": yaml.safe_load(VARIANTS[variant])}
    helm("lint", "--strict", *arguments, values=values)
    assert Rendered(helm("template", "demo", *arguments, values=values).stdout).one("RayService") == render(
        variant
    ).one("RayService")


def test_the_umbrella_refuses_values_that_it_would_ignore(stack):
    done = helm("template", stack, "--set", f"covrage.{IMAGE[1]},profile=lite", check=False)
    assert done.returncode and "profile" in done.stdout


def test_the_charts_have_the_projects_version():
    chart, umbrella = (yaml.safe_load((folder / "Chart.yaml").read_text()) for folder in (CHART, STACK))
    assert "dependencies" not in chart
    versions = {each[key] for each in (chart, umbrella) for key in ("version", "appVersion")}
    assert versions | {umbrella["dependencies"][0]["version"]} == {version("covrage")}

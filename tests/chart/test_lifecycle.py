"""Real `helm install`, `upgrade` and `uninstall`, against the stand-in API."""

import shutil
from importlib.metadata import version

import pytest
import yaml

from tests.chart.helm import CHART, IMAGE, VARIANTS, Rendered, helm, render

STACK = CHART.with_name("covrage-stack")
INSTALL = ("upgrade", "--install", "--disable-openapi-validation")


def credentials(api):
    return dict(api.objects["Secret", "video", "demo-covrage-credentials"]["data"])


def test_credentials_and_volumes_outlive_upgrades_and_uninstalling(api):
    def run(*arguments):
        return helm(*arguments, "-n", "video", kubeconfig=api.kubeconfig).stdout

    notes = run(*INSTALL, "demo", CHART, *IMAGE)
    first = credentials(api)
    assert len(set(first.values())) == len(first)
    assert "get secret demo-covrage-credentials" in notes and "/v1/galleries/default/search" in notes

    notes = run(*INSTALL, "demo", CHART, *IMAGE, "--set", "policy=fast,upgradeStrategy=None")
    assert "get the new settings at once" in notes
    assert "policy: fast" in api.all("RayService")[0]["spec"]["serveConfigV2"]
    assert credentials(api) == first

    run("uninstall", "demo")
    assert {(kind, name) for kind, _, name in api.objects} == {
        ("Secret", "demo-covrage-credentials"),
        ("PersistentVolumeClaim", "demo-covrage-milvus"),
        ("PersistentVolumeClaim", "demo-covrage-s3"),
    }
    run(*INSTALL, "demo", CHART, *IMAGE)
    assert credentials(api) == first
    assert first != render("paper").one("Secret")["data"]


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    """The umbrella chart, with an empty chart in place of KubeRay's."""
    folder = shutil.copytree(
        STACK, tmp_path_factory.mktemp("stack") / "chart", ignore=shutil.ignore_patterns("charts", "*.lock")
    )
    shutil.copytree(CHART, folder / "charts/covrage")
    operator = yaml.safe_load((STACK / "Chart.yaml").read_text())["dependencies"][1]
    (folder / "charts/kuberay-operator").mkdir()
    stand_in = {"apiVersion": "v2", "name": operator["name"], "version": operator["version"]}
    (folder / "charts/kuberay-operator/Chart.yaml").write_text(yaml.safe_dump(stand_in))
    return folder


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_umbrella_renders_the_same_service(stack, variant):
    arguments = stack, "-n", "video", "--set", f"covrage.{IMAGE[1]}"
    values = {"covrage": yaml.safe_load(VARIANTS[variant])}
    helm("lint", "--strict", *arguments, values=values)
    assert Rendered(helm("template", "demo", *arguments, values=values).stdout).one("RayService") == render(
        variant
    ).one("RayService")


def test_the_umbrella_prints_the_notes(stack, api):
    done = helm(*INSTALL, "demo", stack, "-n", "video", "--set", f"covrage.{IMAGE[1]}", kubeconfig=api.kubeconfig)
    assert "port-forward service/demo-covrage-serve-svc" in done.stdout


def test_the_umbrella_refuses_values_that_it_would_ignore(stack):
    done = helm("template", stack, "--set", f"covrage.{IMAGE[1]},profile=lite", check=False)
    assert done.returncode and "profile" in done.stdout


def test_the_charts_have_the_projects_version():
    chart, umbrella = (yaml.safe_load((folder / "Chart.yaml").read_text()) for folder in (CHART, STACK))
    assert "dependencies" not in chart
    versions = {each[key] for each in (chart, umbrella) for key in ("version", "appVersion")}
    assert versions | {umbrella["dependencies"][0]["version"]} == {version("covrage")}

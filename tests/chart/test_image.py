"""What can be shown of the images without building one."""

import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
import yaml

from tests.chart.helm import CHART, render
from tests.support.components import ROOT

DOCKERFILE = (ROOT / "Dockerfile").read_text()
STAGES = {re.search(r" AS (\S+)", stage)[1]: stage for stage in DOCKERFILE.split("\nFROM ")[1:]}


def test_hadolint_has_no_complaint():
    done = subprocess.run(
        [Path(sys.executable).with_name("hadolint"), ROOT / "Dockerfile"], capture_output=True, text=True
    )
    assert (done.returncode, done.stdout) == (0, "")


@pytest.mark.parametrize("target", ["cpu", "gpu"])
def test_the_images_user_is_the_one_that_the_chart_runs_as(target):
    user = render("paper").ray_pods["cpu"]["spec"]["securityContext"]["runAsUser"]
    assert f"--uid {user} " in STAGES[target] and f"\nUSER {user}:{user}\n" in STAGES[target]


@pytest.fixture
def context(tmp_path):
    """The files that .dockerignore lets through. Its lines apply in order, and the first leaves everything out."""
    first, *patterns = re.findall(r"^([^#\s].*?)/?$", (ROOT / ".dockerignore").read_text(), re.MULTILINE)
    assert first == "*"
    context = tmp_path / "context"
    for pattern in patterns:
        if not pattern.startswith("!"):
            for path in list(context.glob(pattern)):
                shutil.rmtree(path)
            continue
        for path in ROOT.glob(pattern[1:]):
            copy = context / path.relative_to(ROOT)
            copy.parent.mkdir(parents=True, exist_ok=True)
            if path.is_dir():
                shutil.copytree(path, copy, symlinks=True)
            else:
                shutil.copy(path, copy)
    return context


def test_the_load_tester_goes_into_the_image_without_the_benchmarks_and_the_drills(context):
    assert {path.name for path in context.iterdir() if path.is_dir()}.isdisjoint({"benchmarks", "tests"})
    shipped = {path.name for path in (context / "loadtests").iterdir()}
    assert shipped == {path.name for path in (ROOT / "loadtests").glob("*.py")}
    assert "cp -r loadtests " in STAGES["project"]


def test_the_build_context_makes_a_wheel_that_holds_the_charts_defaults(context):
    for sources in re.findall(r"^COPY (?!--from)(.+) \S+$", DOCKERFILE, re.MULTILINE):
        assert all((context / source).exists() for source in sources.split())
    subprocess.run([sys.executable, "-m", "hatchling", "build", "--target", "wheel"], cwd=context, check=True)
    with zipfile.ZipFile(*context.glob("dist/*.whl")) as wheel:
        assert wheel.read("serve/cluster/values.yaml") == (CHART / "values.yaml").read_bytes()


def test_the_release_workflow_publishes_both_targets_after_the_checks():
    jobs = yaml.safe_load((ROOT / ".github/workflows/release.yml").read_text())["jobs"]
    assert jobs["images"]["strategy"]["matrix"]["target"] == ["cpu", "gpu"]
    assert (ROOT / jobs[jobs["images"]["needs"]]["uses"]).is_file()
    for step in (step for job in jobs.values() for step in job.get("steps", []) if "run" in step):
        subprocess.run(["bash", "-n", "-c", step["run"]], check=True)

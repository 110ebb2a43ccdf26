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


def test_the_build_context_makes_a_wheel_that_holds_the_charts_defaults(tmp_path):
    context = tmp_path / "context"
    for pattern in re.findall(r"^!(.+?)/?$", (ROOT / ".dockerignore").read_text(), re.MULTILINE):
        for path in ROOT.glob(pattern):
            copy = context / path.relative_to(ROOT)
            copy.parent.mkdir(parents=True, exist_ok=True)
            if path.is_dir():
                shutil.copytree(path, copy, symlinks=True, ignore=shutil.ignore_patterns("__pycache__"))
            else:
                shutil.copy(path, copy)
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

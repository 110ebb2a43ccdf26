"""The chart's life cycle under Helm 3, which patches objects where Helm 4 applies them."""

import asyncio
import os
import sys

import pytest

from tests.drills.harness.run import Run
from tests.support.components import ROOT

pytestmark = pytest.mark.drill


async def test_helm3(run: Run) -> None:
    """Helm 3 installs, upgrades, rolls back and uninstalls on a real control plane, also from the released charts."""
    tests = "tests/chart/test_lifecycle.py", "tests/chart/test_upgrade.py"
    command = sys.executable, "-m", "pytest", "-q", f"--basetemp={run.folder / 'pytest'}", *tests
    process = await asyncio.create_subprocess_exec(*command, cwd=ROOT, env={**os.environ, "TEST_HELM": "helm3"})
    run.require(await process.wait() == 0, "a test failed with Helm 3")

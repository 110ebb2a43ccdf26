"""The tests that take too long for CI."""

import asyncio
import os
import subprocess
import sys

from tests.drills.harness.run import Run
from tests.support.components import ROOT


async def slow_tests(run: Run) -> None:
    """The tests marked `slow`, such as those that index every outside clip for the manual's figures."""
    command = [sys.executable, "-m", "pytest", "-q", "-m", "slow", "--timeout", "3600"]
    # As in CI, a missing component fails a test instead of skipping it. No other lane shares the cores.
    env = {**os.environ, "CI": "true", "OMP_NUM_THREADS": str(os.cpu_count())}
    done = await asyncio.to_thread(subprocess.run, command, cwd=ROOT, env=env, capture_output=True, text=True)
    run.require(done.returncode == 0, (done.stdout + done.stderr)[-3000:])
    run.note(done.stdout.strip().rpartition("\n")[2])

"""Runs the named drills with pytest, or all but `pods`, and exits with 1 on any violation."""

import argparse
import os
import re
import subprocess
import sys
from datetime import UTC, datetime
from pathlib import Path

import pytest

from tests.support.components import REPORTS

# These show what the other tests do not, so CI runs their short forms.
QUICK = ("replicas", "store", "transfers")
SLOW_TESTS = "slow-tests"


def find_drills() -> dict[str, str]:
    """Maps each drill's name to its pytest id, in an order that keeps those with a shared fixture together."""
    return {
        name.replace("_", "-"): f"{file}::test_{name}"
        for file in sorted(Path(__file__).parent.glob("*/test_*.py"))
        for name in re.findall(r"^async def test_(\w+)", file.read_text("utf-8"), re.MULTILINE)
    }


def _reporting(name: str) -> list[str]:
    """The options that make pytest write each test's outcome, time and printed figures to a new JUnit file."""
    return [f"--junitxml={REPORTS}/{name}-{datetime.now(UTC):%Y%m%dT%H%M%SZ}.xml", "-o", "junit_logging=system-out"]


def main() -> None:
    if sys.platform != "linux":
        sys.exit("the drills need Linux")
    drills = find_drills()
    known = [*drills, SLOW_TESTS]
    parser = argparse.ArgumentParser("python -m tests.drills", description=__doc__)
    parser.add_argument("name", nargs="*", help=", ".join(known))
    parser.add_argument("--quick", action="store_true", help=f"short forms; without names, only {', '.join(QUICK)}")
    parser.add_argument("--seeds", metavar="FIRST-LAST", help="the moments to kill at (default: 0-19)")
    given = parser.parse_args()
    if unknown := set(given.name) - set(known):
        parser.error(f"no drill {', '.join(sorted(unknown))}; there are {', '.join(known)}")

    names = set(given.name or (QUICK if given.quick else set(known) - {"pods"}))
    options = ["--quick"] * given.quick + [f"--seeds={given.seeds}"] * bool(given.seeds)
    # A missing component then fails a test instead of skipping it.
    os.environ["CI"] = "true"
    statuses = []
    if SLOW_TESTS in names:
        # They need a process of their own, because a drill counts every process beside it as left behind.
        command = [sys.executable, "-m", "pytest", "-q", "-m", "slow", "--timeout", "3600", *_reporting(SLOW_TESTS)]
        env = {**os.environ, "OMP_NUM_THREADS": str(os.cpu_count())}
        statuses.append(subprocess.run(command, cwd=Path(__file__).parents[2], env=env).returncode)
    if chosen := [test for name, test in drills.items() if name in names]:
        statuses.append(
            pytest.main(["-m", "drill", "-v", "--capture=tee-sys", *_reporting("drills"), *options, *chosen])
        )
    sys.exit(130 if pytest.ExitCode.INTERRUPTED in statuses else int(any(statuses)))


if __name__ == "__main__":
    main()

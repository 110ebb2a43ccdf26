"""Starts the drill in namespaces of its own."""

import asyncio
import os
import shutil
import sys

import pytest

from tests.drills.harness.run import Run, Stuck

pytestmark = pytest.mark.drill


async def test_pods(run: Run) -> None:
    """Runs the cpu release from the built image, with the hub and the store away at first, and under Locust last."""
    if os.geteuid() or not all(map(shutil.which, ("buildah", "debootstrap", "ip", "openssl"))):
        raise Stuck("it needs root, and the packages buildah, debootstrap, iproute2 and openssl")
    # However the drill ends, its mounts and processes end with these namespaces.
    apart = ["unshare", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]
    process = await asyncio.create_subprocess_exec(*apart, sys.executable, "-m", f"{__package__}.release", run.folder)
    try:
        run.require(await process.wait() == 0, "the pods drill failed, as it says above")
    finally:
        if process.returncode is None:
            process.kill()
            await process.wait()

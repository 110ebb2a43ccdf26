"""`covrage serve`, run as a user runs it, with a data folder and a temporary folder of its own."""

import asyncio
import os
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import psutil
import yaml

from cascade.settings import Settings
from cascade.settings.layers import PREFIX
from serve.deployments import APP
from serve.local.claims import free_port
from tests.drills.harness.processes import kill, titles
from tests.drills.harness.run import Run, Stuck, until
from tests.support.components import ROOT

_START_SECONDS = 400


def environment(scratch: Path) -> dict[str, str]:
    """Returns an environment that can import the tests, keeps temporary files in `scratch`, and has no settings."""
    scratch.mkdir(parents=True, exist_ok=True)
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(PREFIX)}
    return {**inherited, "TMPDIR": str(scratch), "PYTHONPATH": str(ROOT)}


class Service:
    def __init__(self, run: Run, values: dict[str, Any], env: Mapping[str, str], disk: Path) -> None:
        values = {**values, "data_dir": str(disk / "data")}
        self.settings = Settings(**values)
        self._run, self._scratch = run, disk / "tmp"
        self._env = {**environment(self._scratch), **env}
        self._config, self._log = run.folder / "settings.yaml", run.folder / "service.log"
        self._config.write_text(yaml.safe_dump(values))
        self._port = free_port("127.0.0.1", 0)
        self.url = f"http://127.0.0.1:{self._port}"
        self._ray_folders: list[Path] = []
        self._process: subprocess.Popen[bytes] | None = None

    async def start(self) -> float:
        """Returns the seconds until the service was ready."""
        covrage = Path(sys.executable).with_name("covrage")
        command = [str(covrage), "serve", f"--port={self._port}", f"--config={self._config}"]
        with self._log.open("w") as log:
            self._process = process = subprocess.Popen(
                command, cwd=self._run.folder, env=self._env, stdout=log, stderr=log, start_new_session=True
            )
        seconds = await until(
            lambda: process.poll() is not None or "Ready at" in self._log.read_text(), "the service", _START_SECONDS
        )
        if process.poll() is not None:
            raise Stuck(f"the service did not start: {self._log.read_text()[-1000:]}")
        (ray_host,) = psutil.Process(process.pid).children()
        self._ray_folders.append(Path(ray_host.environ()["RAY_TMPDIR"]))
        return seconds

    async def command(self, *arguments: str) -> asyncio.subprocess.Process:
        """Starts another `covrage` command with the service's settings. Its output and errors go to pipes."""
        covrage, pipe = Path(sys.executable).with_name("covrage"), subprocess.PIPE
        return await asyncio.create_subprocess_exec(
            covrage, *arguments, f"--config={self._config}", env=self._env, stdout=pipe, stderr=pipe
        )

    async def stop(self) -> None:
        """Sends SIGTERM. After that, no temporary file of this start or of an earlier one may be left."""
        if process := self._process:
            process.terminate()
            await until(lambda: process.poll() is not None, "the service to stop")
            self._process = None
            self._run.require(process.returncode == 0, f"the service ended with status {process.returncode}")
            left = [*filter(Path.exists, self._ray_folders), *self._scratch.iterdir()]
            self._run.require(not left, f"temporary files outlived the service: {left}")

    async def kill(self, *, everything: bool) -> None:
        """Sends SIGKILL to every process, or only to the command's own, which lets its child clear up."""
        assert self._process
        kill(self.processes()[: None if everything else 1])
        await asyncio.to_thread(self._process.wait)
        self._process = None

    def processes(self) -> list[psutil.Process]:
        """The command's own process comes first."""
        if self._process is None or self._process.poll() is not None:
            return []
        command = psutil.Process(self._process.pid)
        return [command, *command.children(recursive=True)]

    def replicas(self, deployment: str) -> list[psutil.Process]:
        title = f"ray::ServeReplica:{APP}:{deployment}"
        return [process for process, its in titles(self.processes()).items() if its.startswith(title)]

    def request_files(self) -> list[str]:
        """Returns the temporary folders that requests have made inside the service's own."""
        return [str(folder) for folder in self._scratch.glob("*/covrage-scratch-*")]

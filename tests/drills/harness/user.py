"""A user at a terminal, with a home for data, temporary files and a few clips."""

import asyncio
import os
import re
import signal
import subprocess
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from pathlib import Path

from serve.demo import clips
from tests.drills.harness.run import Run, Stuck, until
from tests.drills.harness.service import environment

_COMMAND_SECONDS = 900


class User:
    def __init__(self, run: Run, folder: Path, env: Mapping[str, str] = {}) -> None:
        self.run, self.folder, self.scratch = run, folder, folder / "tmp"
        self._env = {**environment(self.scratch), "COVRAGE_DATA_DIR": str(folder / "data"), **env}
        del self._env["PYTHONPATH"]
        self._log = folder / "output"
        self.clips = [clips.write(clip, folder / "clips").name for clip in clips.CLIPS[:4]]

    @property
    def output(self) -> str:
        """What the last command printed."""
        return self._log.read_text()

    @property
    def url(self) -> str | None:
        found = re.search(r"Ready at (\S+)", self.output)
        return found and found[1]

    @asynccontextmanager
    async def started(self, *command: object) -> AsyncIterator[subprocess.Popen[bytes]]:
        with self._log.open("w") as log:
            process = subprocess.Popen(
                list(map(str, command)), cwd=self.folder, env=self._env, stdout=log, stderr=log, start_new_session=True
            )
        try:
            yield process
        finally:
            process.kill()
            await asyncio.to_thread(process.wait)

    async def do(self, *command: object) -> float:
        """Runs a command, which must succeed, and returns the seconds that it took."""
        async with self.started(*command) as process:
            seconds = await until(lambda: process.poll() is not None, f"{command} to end", _COMMAND_SECONDS)
        if process.returncode:
            raise Stuck(f"{command} failed: {self.output[-1000:]}")
        return seconds

    async def await_service(self, process: subprocess.Popen[bytes]) -> float:
        seconds = await until(lambda: process.poll() is not None or self.url, "the service")
        if not self.url:
            raise Stuck(f"the service did not start: {self.output[-1000:]}")
        return seconds

    async def press_ctrl_c(self, process: subprocess.Popen[bytes]) -> float:
        """Signals the whole process group, as a terminal does, and returns the seconds until the command ended."""
        os.killpg(process.pid, signal.SIGINT)
        return await until(lambda: process.poll() is not None, "Ctrl-C to end the command")

"""Runs either a release's code or today's, to compare them. Both use the packages that are installed here."""

import compileall
import io
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

RELEASES = "da3a5d7", "62fb89a"
COVRAGE = ("-c", "from serve.cli.main import main; main()")
"""The arguments that make Python run the `covrage` command."""


@dataclass(frozen=True)
class Code:
    folder: Path

    def start(
        self, *arguments: object, env: Mapping[str, object] | None = None, **options: Any
    ) -> subprocess.Popen[str]:
        """Starts Python so that it and its children import this code. Paths among the arguments must be absolute."""
        variables = {name: str(value) for name, value in {**os.environ, **(env or {})}.items()}
        command = [sys.executable, *map(str, arguments)]
        variables["PYTHONPATH"] = str(self.folder)
        return subprocess.Popen(command, cwd=self.folder, env=variables, text=True, **options)

    def run(self, *arguments: object, env: Mapping[str, object] | None = None) -> str:
        """Returns what Python printed. A failure ends the benchmark."""
        with self.start(*arguments, env=env, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
            output, errors = process.communicate()
        if process.returncode:
            sys.exit(f"the code in {self.folder} failed:\n{errors}")
        return output


TODAY = Code(Path(__file__).parents[2])


@contextmanager
def released(commit: str = RELEASES[0]) -> Iterator[Code]:
    """Extracts the release from git and compiles it, so that no measurement pays for compiling."""
    archive = subprocess.run(["git", "-C", str(TODAY.folder), "archive", commit], capture_output=True)
    if archive.returncode:
        sys.exit(f"this needs a clone whose history holds {commit}: {archive.stderr.decode(errors='replace').strip()}")
    with tempfile.TemporaryDirectory(prefix="released-") as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        compileall.compile_dir(folder, quiet=1)
        yield Code(Path(folder))

"""Libraries that we are compared with stay out of the environment, where others would pick them up."""

import shutil
import subprocess
import sys
from pathlib import Path

from tests.support.components import TOOLS


def install_apart(name: str, pins: dict[str, str]) -> Path:
    """Installs these versions without their dependencies, and returns their folder."""
    folder: Path = TOOLS / name
    if not all((folder / f"{package.replace('-', '_')}-{pin}.dist-info").exists() for package, pin in pins.items()):
        shutil.rmtree(folder, ignore_errors=True)
        wanted = [f"{package}=={pin}" for package, pin in pins.items()]
        command = [sys.executable, "-m", "pip", "install", "-q", "--disable-pip-version-check", "--no-deps"]
        if subprocess.run([*command, "--target", folder, *wanted]).returncode:
            sys.exit(f"cannot install {' and '.join(wanted)}; this benchmark needs x86-64 Linux")
    return folder

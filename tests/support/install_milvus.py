"""Installs a Milvus server for the tests, in a virtual environment of its own under .tools/."""

import platform
import subprocess
import sys

from tests.support.components import TOOLS

# The last release on PyPI with a server for Linux.
VERSION = "2.3.5"
FOLDER = TOOLS / "milvus"
PYTHON = FOLDER / "bin" / "python"
DONE = FOLDER / f"installed-{VERSION}"


def main():
    if DONE.exists():
        return
    if (sys.platform, platform.machine()) != ("linux", "x86_64"):
        print("The Milvus server runs only on x86-64 Linux, so its tests will be skipped.")
        return
    subprocess.run([sys.executable, "-m", "venv", "--clear", FOLDER], check=True)
    subprocess.run(
        [PYTHON, "-m", "pip", "install", "-q", "--disable-pip-version-check", f"milvus=={VERSION}"], check=True
    )
    # It unpacks its binaries on first use, which servers that start together would do over each other.
    subprocess.run([PYTHON, "-c", "import milvus; milvus._initialize_data_files('.')"], check=True, cwd=FOLDER)
    DONE.touch()


if __name__ == "__main__":
    main()

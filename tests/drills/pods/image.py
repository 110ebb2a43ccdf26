"""Builds the Dockerfile's `cpu` target with buildah, on stand-ins for its base images. No registry is asked."""

import json
import os
import platform
import re
import shutil
import ssl
import subprocess
import sys
import tempfile
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from tests.drills.harness.run import Stuck
from tests.support.components import ROOT, TOOLS

# The layers stay here between runs. They take several GB, so LAYERS_DIR can move them.
KEPT = Path(os.environ.get("LAYERS_DIR") or TOOLS / "pods").resolve()


@dataclass(frozen=True)
class Image:
    root: Path
    env: dict[str, str]
    folder: str


@contextmanager
def built_image() -> Iterator[Image]:
    (KEPT / "tmp").mkdir(parents=True, exist_ok=True)
    dockerfile = (ROOT / "Dockerfile").read_text()
    try:
        for pattern, fill in ((r"FROM (\S+) AS uv", _uv), (r"FROM (\S+) AS cpu\n", _system)):
            (name,) = re.findall(pattern, dockerfile)
            if f"/{name}" not in _buildah("images", "--format", "{{.Name}}:{{.Tag}}"):
                container = _buildah("from", "scratch")
                fill(Path(_buildah("mount", container)))
                _buildah("config", "--env", "PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin", container)
                _buildah("commit", "--rm", container, name)
        _build(dockerfile)
        config = json.loads(_buildah("inspect", "--type", "image", "cpu"))["OCIv1"]["config"]
        root = Path(_buildah("mount", _buildah("from", "--pull=never", "cpu")))
        yield Image(root, dict(variable.split("=", 1) for variable in config["Env"]), config["WorkingDir"])
    finally:
        _buildah("rm", "--all")


def _build(dockerfile: str) -> None:
    """Installs the packages again only if the Dockerfile, the requirements or the pins have changed."""
    changes = {
        r"RUN uv python install \S+ && uv venv --python \S+": (
            "ENV SSL_CERT_FILE=/certificates\nCOPY --from=uv /python /opt/python\n"
            "RUN uv venv --python /opt/python/bin/python3"
        ),
        # Only an image can be built on without reading all its files again, so the stage is cut in two.
        r"(?s) AS cpu\n(.*?)(?=COPY --from=project)": r" AS packages\n\1FROM localhost/with-packages AS cpu\n",
    }
    mounts = [f"--volume={ssl.get_default_verify_paths().cafile}:/certificates:ro"]
    if wheels := os.environ.get("PIP_FIND_LINKS"):
        changes["--torch-backend cpu"] = "--find-links /wheels"
        mounts.append(f"--volume={wheels}:/wheels:ro")
    for pattern, replacement in changes.items():
        dockerfile, count = re.subn(pattern, replacement, dockerfile)
        if count != 1:
            raise Stuck(f"the Dockerfile no longer has {pattern!r} once")
    (KEPT / "Dockerfile").write_text(dockerfile)
    options = ["--layers", "--isolation=chroot", "--pull=never", f"--file={KEPT / 'Dockerfile'}", *mounts]
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    needs = [
        dockerfile,
        (ROOT / "constraints.txt").read_text(),
        project["dependencies"],
        project["optional-dependencies"],
    ]
    installed = KEPT / "installed.json"
    if not installed.exists() or json.loads(installed.read_text()) != needs:
        installed.unlink(missing_ok=True)
        # A stage with a name of its own survives the pruning.
        for target, name in (("cpu-packages", "cpu-packages"), ("packages", "with-packages")):
            _buildah("build", *options, f"--target={target}", f"--tag={name}", ROOT)
        installed.write_text(json.dumps(needs))
    _buildah("build", *options, "--target=cpu", "--tag=cpu", ROOT)
    _buildah("rm", "--all")
    _buildah("rmi", "--prune")


def _uv(root: Path) -> None:
    """Fills the uv image, and adds this machine's Python in place of the one that uv would download."""
    shutil.copy(Path(sys.executable).with_name("uv"), root)
    unused = shutil.ignore_patterns("site-packages", "test", "*.a")
    for part in ("lib", "include"):
        name = f"{part}/python{sys.version_info.major}.{sys.version_info.minor}"
        shutil.copytree(Path(sys.base_prefix, name), root / "python" / name, ignore=unused)
    (root / "python/bin").mkdir()
    shutil.copy(Path(sys.executable).resolve(), root / "python/bin/python3")


def _system(root: Path) -> None:
    """Fills the base image with this machine's Debian or Ubuntu at its smallest, and Python's libraries."""
    with tempfile.TemporaryDirectory(dir=KEPT) as folder:
        _run("debootstrap", "--variant=minbase", platform.freedesktop_os_release()["VERSION_CODENAME"], folder)
        _run("cp", "--archive", f"{folder}/.", root)
    linked = _run("ldd", sys.executable, *Path(sys.base_prefix).glob("lib/python3*/lib-dynload/*.so"))
    for library in map(Path, set(re.findall(r"=> (/\S+)", linked))):
        if not list(root.glob(f"usr/lib/*/{library.name}")):
            shutil.copy(library, root / "usr/local/lib")
    _run("ldconfig", "-r", root)


def _buildah(*arguments: str | Path) -> str:
    return _run("buildah", "--storage-driver=overlay", f"--root={KEPT}/layers", f"--runroot={KEPT}/run", *arguments)


def _run(*command: str | Path) -> str:
    done = subprocess.run(command, capture_output=True, text=True, env={**os.environ, "TMPDIR": str(KEPT / "tmp")})
    if done.returncode:
        raise Stuck(f"{' '.join(map(str, command))} failed:\n{done.stdout[-2000:]}{done.stderr[-4000:]}")
    return done.stdout.strip()

"""Runs pods as a kubelet would, with `unshare` and `chroot`. All pods share one loopback. No limit is enforced."""

import os
import re
import shlex
import signal
import subprocess
from contextlib import suppress
from pathlib import Path
from typing import Any

import httpx
import psutil
from kubernetes.utils import parse_quantity

from tests.drills.pods.image import Image

Spec = dict[str, Any]

_ENTER = """
set -e
hostname {name}
mount --bind {root} {root}
cd {root}
mount -t proc proc proc
mount -t tmpfs -o mode=755 tmpfs dev
for device in null zero random urandom; do touch dev/$device; mount --bind /dev/$device dev/$device; done
ln -s /proc/self/fd dev/fd
mkdir dev/shm
mount -t tmpfs tmpfs dev/shm
{mounts}
mount -o remount,bind,ro .
exec chroot . "$@"
"""


class Container:
    def __init__(self, image: Image, pod: Path, spec: Spec, container: Spec, env: dict[str, str]) -> None:
        """`pod` is a folder with the pod's name, which holds its volumes and its `hosts`."""
        self.name, self.spec = f"{pod.name}/{container['name']}", container
        self.limit = int(parse_quantity(container["resources"]["limits"]["memory"]))
        self.log = pod / f"{container['name']}.log"
        user = spec["securityContext"]
        variables = (f"{name}={value}" for name, value in {**image.env, **env}.items())
        self._as_user = [
            *("setpriv", f"--reuid={user['runAsUser']}", f"--regid={user['runAsGroup']}"),
            *(f"--groups={user['fsGroup']}", "--no-new-privs", "--bounding-set=-all"),
            *("env", "--ignore-environment", f"--chdir={image.folder}", *variables),
        ]
        mounts = {mount["mountPath"]: volume(pod, mount["name"], spec) for mount in container["volumeMounts"]}
        mounts["/sys/fs/cgroup"] = _cgroup(pod / f"{container['name']}.cgroup", self.limit)
        lines = [f"mkdir -p .{path}; mount --bind {shlex.quote(str(mounts[path]))} .{path}" for path in sorted(mounts)]
        lines.append(f"touch etc/hosts; mount --bind {shlex.quote(str(pod / 'hosts'))} etc/hosts")
        script = _ENTER.format(name=pod.name, root=shlex.quote(str(image.root)), mounts="\n".join(lines))
        apart = ["unshare", "--mount", "--uts", "--ipc", "--pid", "--fork", "bash", "-c", script, "bash"]
        with self.log.open("w") as log:
            command = [*apart, *self._as_user, *container["command"], *container.get("args", [])]
            self.process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)

    def processes(self) -> list[psutil.Process]:
        """The container's process 1 comes first."""
        with suppress(psutil.NoSuchProcess):
            return psutil.Process(self.process.pid).children(recursive=True)
        return []

    def passes(self, probe: str) -> bool:
        """Whether the probe passes now, within its time."""
        action = self.spec[probe]
        seconds = action["timeoutSeconds"]
        with suppress(httpx.TransportError, subprocess.TimeoutExpired):
            if get := action.get("httpGet"):
                url = f"http://127.0.0.1:{get['port']}{get['path']}"
                return httpx.get(url, timeout=seconds, trust_env=False).is_success
            enter = ["nsenter", "--all", "--root", f"--target={self.processes()[0].pid}", *self._as_user]
            return not subprocess.run(
                [*enter, *action["exec"]["command"]], capture_output=True, timeout=seconds
            ).returncode
        return False

    def stop(self) -> None:
        self.processes()[0].send_signal(signal.SIGTERM)


def volume(pod: Path, name: str, spec: Spec) -> Path:
    """Makes the folder of an emptyDir, or of a persistent volume claim, which all pods share."""
    claim = next((given.get("persistentVolumeClaim") for given in spec["volumes"] if given["name"] == name), None)
    folder = pod.parent / "claims" / claim["claimName"] if claim else pod / name
    folder.mkdir(parents=True, exist_ok=True)
    os.chown(folder, 0, spec["securityContext"]["fsGroup"])
    folder.chmod(0o2777)
    return folder


def memory(processes: list[psutil.Process]) -> int:
    """Returns the bytes that count against a limit, and that the kernel cannot take back."""
    total = 0
    for process in processes:
        with suppress(OSError):
            rollup = Path(f"/proc/{process.pid}/smaps_rollup").read_text()
            total += sum(map(int, re.findall(r"Pss_(?:Anon|Shmem): +(\d+)", rollup))) << 10
    return total


def _cgroup(folder: Path, limit: int) -> Path:
    """Ray sizes itself from these files."""
    folder.mkdir()
    files = {"memory.max": limit, "memory.current": 0, "cpu.max": "max 100000", "cpu.stat": "usage_usec 0"}
    for name, text in {**files, "memory.stat": "anon 0\nshmem 0\ninactive_file 0\nactive_file 0"}.items():
        (folder / name).write_text(f"{text}\n")
    return folder

"""Puts Kubernetes' control plane and Helm 3 in .tools/: `python -m tests.support.install_control_plane`.

They come from conda-forge, through micromamba. No kubelet is fetched.
"""

import platform
import shutil
import tempfile
from functools import partial

from tests.support.install_tools import from_conda, install

KUBERNETES = "kubernetes-server=1.34.3"
PINS = {
    "etcd": "etcd=3.4.16",
    "kube-apiserver": KUBERNETES,
    "kube-controller-manager": KUBERNETES,
    "kube-scheduler": KUBERNETES,
    "helm3": "kubernetes-helm=3.19.0",
}


def main():
    if (platform.system(), platform.machine()) != ("Linux", "x86_64") or not shutil.which("micromamba"):
        print(f"Fetching {', '.join(PINS)} needs micromamba on x86-64 Linux: put them on PATH, or their tests skip.")
        return
    with tempfile.TemporaryDirectory() as cache:
        for name, pin in PINS.items():
            install(name, pin, partial(from_conda, pin, name.removesuffix("3"), cache=cache))


if __name__ == "__main__":
    main()

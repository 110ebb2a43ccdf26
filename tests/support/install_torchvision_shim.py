"""Makes PyPI's torchvision importable beside a CPU build of torch.

It cannot register its compiled operators there. Qwen uses none of them, so the shim skips that step.
"""

import importlib.util
import subprocess
import sys
import sysconfig
from pathlib import Path

SHIM = Path(sysconfig.get_path("purelib"), "torchvision_cpu_shim.pth")


def _torchvision_error():
    probe = subprocess.run([sys.executable, "-c", "import torchvision"], capture_output=True, text=True)
    return probe.stderr if probe.returncode else ""


def main():
    if SHIM.exists() or not importlib.util.find_spec("torchvision") or "torchvision::" not in _torchvision_error():
        return
    name = "torchvision._meta_registrations"
    SHIM.write_text(f"import sys; sys.modules[{name!r}] = type(sys)({name!r})\n")
    if error := _torchvision_error():
        SHIM.unlink()
        sys.exit(f"torchvision does not import:\n{error}")


if __name__ == "__main__":
    main()

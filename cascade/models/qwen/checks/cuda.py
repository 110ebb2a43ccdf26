"""What vLLM needs of a host with NVIDIA GPUs, and `pip` does not bring."""

import ctypes
import os
import shutil
import subprocess
import sysconfig
import tempfile
from pathlib import Path

from cascade.models.checking.report import Check, Report

DRIVER = "libcuda.so.1"


def check(report: Report) -> None:
    import torch

    if torch.version.cuda is None:
        return
    advice = "Install NVIDIA's driver, or a newer one. In a container, give it a GPU, as with `--gpus all`."
    with report.checking("NVIDIA's driver is new enough", advice) as check:
        version = ctypes.c_int()
        ctypes.CDLL(DRIVER).cuDriverGetVersion(ctypes.byref(version))
        major, minor = version.value // 1000, version.value % 1000 // 10
        # A driver runs what was built for any CUDA of its own major version.
        check.expect(
            major >= int(torch.version.cuda.partition(".")[0]),
            f"it runs CUDA {major}.{minor}, and torch is built for {torch.version.cuda}",
        )

    advice = "Triton compiles C as a model loads. Install gcc and libc's headers (build-essential), or set CC."
    with report.checking("a C compiler works", advice) as check:
        _compile("stdlib.h", check)
    if not check.passed:
        return
    advice = "Triton compiles against them. Install them, as with the package python3-dev."
    with report.checking("Python's headers are there", advice) as check:
        _compile("Python.h", check)


def _compile(header: str, check: Check) -> None:
    """Compiles a file that includes the header, with the compiler and include path that Triton would use."""
    compiler = os.environ.get("CC") or shutil.which("gcc") or shutil.which("clang") or ""
    check.expect(compiler, "neither gcc nor clang is on the PATH")
    # Debian's own scheme names a folder that has no headers.
    include = sysconfig.get_path("include", sysconfig.get_default_scheme().replace("posix_local", "posix_prefix"))
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "probe.c").write_text(f"#include <{header}>\n")
        command = [compiler, "probe.c", "-shared", "-fPIC", f"-I{include}", "-o", "probe.so"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    complaint = done.stderr.partition("\n")[0] or f"{compiler} failed"
    check.expect(done.returncode == 0, complaint if done.returncode else f"{compiler} compiles against {header}")

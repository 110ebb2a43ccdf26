"""Runs the named benchmarks, or all, and exits non-zero if one fails or misses a target."""

import argparse
import os
import platform
import subprocess
import sys
from pathlib import Path

# Each needs a folder of real clips as an argument.
_RUN_ALONE = {"cpu_cost", "lite_index", "msrvtt"}


def names() -> list[str]:
    """Found without importing them, which takes seconds."""
    files = Path(__file__).parent.glob("[!_]*.py")
    return sorted({file.stem for file in files if "\ndef main(" in file.read_text("utf-8")} - _RUN_ALONE)


def main() -> None:
    parser = argparse.ArgumentParser("python -m loadtests.benchmarks", description=__doc__)
    parser.add_argument("name", nargs="*", help=", ".join(names()))
    chosen = parser.parse_args().name or names()
    if unknown := set(chosen) - set(names()):
        parser.error(f"no benchmark {', '.join(sorted(unknown))}; there are {', '.join(names())}")
    print(f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    short = []
    for name in chosen:
        print(f"\n== {name}", flush=True)
        # A process each, so that none inherits another's threads, memory or warm caches.
        if subprocess.run([sys.executable, "-c", f"from {__package__}.{name} import main; main()"]).returncode:
            short.append(name)
    if short:
        sys.exit(f"\nfailed, or missed a target: {', '.join(short)}")


if __name__ == "__main__":
    main()

"""Runs the named benchmarks, or all, and exits non-zero if one fails or has a figure worse than its floor."""

import argparse
import os
import platform
import subprocess
import sys
from pathlib import Path

# Each needs real clips, or a gallery of them, as an argument.
_NEED_ARGUMENTS = {"bulk_search", "cpu_cost", "lite_index", "msrvtt", "refining"}


def find_benchmarks() -> dict[str, str]:
    """Maps each name to its module. It reads the files, since importing them takes seconds."""
    return {
        file.stem: f"benchmarks.{file.parent.name}.{file.stem}"
        for file in sorted(Path(__file__).parent.glob("*/*.py"))
        if "\ndef main(" in file.read_text("utf-8") and file.stem not in _NEED_ARGUMENTS
    }


def main() -> None:
    known = find_benchmarks()
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("name", nargs="*", help=", ".join(known))
    named = parser.parse_args().name
    if unknown := set(named) - set(known):
        parser.error(f"no benchmark {', '.join(sorted(unknown))}; there are {', '.join(known)}")
    print(f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    failed = []
    for name in named or known:
        print(f"\n== {name}", flush=True)
        if name == "shots" and not named and not os.environ.get("TEST_DATA_DIR"):
            print("left out, since it needs the real clips of TEST_DATA_DIR")
            continue
        # Each has its own process, so that none inherits another's threads, memory or warm caches.
        if subprocess.run([sys.executable, "-m", known[name]]).returncode:
            failed.append(name)
    if failed:
        sys.exit(f"\nfailed or regressed: {', '.join(failed)}")


if __name__ == "__main__":
    main()

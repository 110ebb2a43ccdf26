"""Runs the named fault drills, or all but `pods`, and exits non-zero on any violation."""

import argparse
import os
import platform
import sys
from collections.abc import Awaitable
from contextlib import nullcontext, suppress
from functools import partial
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tests.drills.harness.stage import Drill, Stage

# What the other tests do not show already.
QUICK = ("replicas", "store", "transfers")
# It needs root, and builds the image.
ONLY_BY_NAME = {"pods"}


def drills() -> dict[str, tuple["Stage", "Drill"]]:
    """Those with the same stage share one service. One that sets itself up has a folder of its own."""
    from loadtests.drills import (
        checkpoints,
        disk,
        gpu_runner,
        install,
        interrupts,
        jobs,
        kills,
        limits,
        model_servers,
        models,
        node,
        overload,
        slow_tests,
        soak,
        storage,
        transfers,
        upgrade,
    )

    from tests.drills.pods import pods

    return {
        "soak": (soak.with_small_caches, soak.soak),
        "replicas": (limits.with_limits, models.replicas),
        "hang": (limits.with_limits, models.hang),
        "freeze": (limits.with_limits, models.freeze),
        "store": (limits.with_limits, storage.store),
        "overload": (limits.with_limits, overload.overload),
        "transfers": (limits.with_limits, transfers.transfers),
        "limits": (limits.with_limits, limits.limits),
        "repair": (limits.with_limits, storage.repair),
        "milvus": (storage.on_servers, storage.restart_milvus),
        "bucket": (storage.on_servers, storage.bucket),
        "engines": (models.on_vllm, models.engines),
        "model-servers": (model_servers.on_vllm_servers, model_servers.model_servers),
        "node": (nullcontext, node.node),
        "disk": (nullcontext, disk.disk),
        "kill-indexer": (nullcontext, kills.kill_indexer),
        "kill-service": (kills.on_lite, kills.kill_service),
        "kill-jobs": (jobs.on_a_server, jobs.kill_jobs),
        "refused-writes": (jobs.on_a_server, jobs.refused_writes),
        "interrupts": (nullcontext, interrupts.interrupts),
        "install": (nullcontext, install.install),
        "client": (nullcontext, install.client),
        "upgrade": (nullcontext, upgrade.upgrade),
        "checkpoints": (nullcontext, checkpoints.checkpoints),
        "gpu-runner": (nullcontext, gpu_runner.gpu_runner),
        "slow-tests": (nullcontext, slow_tests.slow_tests),
        "pods": (nullcontext, pods),
    }


def main() -> None:
    if sys.platform != "linux" or not find_spec("tests") or not find_spec("tests.support"):
        sys.exit("the drills need Linux, and must run in a checkout: `make drills`")
    from tests.drills.harness.stage import perform

    known = drills()
    parser = argparse.ArgumentParser("python -m loadtests.drills", description=__doc__)
    parser.add_argument("name", nargs="*", help=", ".join(known))
    parser.add_argument("--quick", action="store_true", help=f"short forms; without names, only {', '.join(QUICK)}")
    parser.add_argument("--seeds", type=_seeds, metavar="FIRST-LAST", help="the moments to kill at (default: 0-19)")
    given = parser.parse_args()
    if unknown := set(given.name) - set(known):
        parser.error(f"no drill {', '.join(sorted(unknown))}; there are {', '.join(known)}")

    stages: dict[tuple[Stage, str], list[Drill]] = {}
    for name in given.name or (QUICK if given.quick else [name for name in known if name not in ONLY_BY_NAME]):
        stage, drill = known[name]
        stages.setdefault((stage, name if stage is nullcontext else ""), []).append(partial(_announced, name, drill))
    print(f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    options = {"quick": given.quick, "seeds": given.seeds or range(2 if given.quick else 20)}
    if violations := [found for (stage, _), its in stages.items() for found in perform(stage, its, **options)]:
        sys.exit("\n".join([f"\n{len(violations)} violations:", *violations]))
    print("\nNo violations.")


def _announced(name: str, drill: "Drill", staged: Any) -> Awaitable[None]:
    print(f"== {name} (load {os.getloadavg()[0]:.1f}): {drill.__doc__}", flush=True)
    return drill(staged)


def _seeds(text: str) -> range:
    first, _, last = text.partition("-")
    with suppress(ValueError):
        if seeds := range(int(first), int(last or first) + 1):
            return seeds
    raise argparse.ArgumentTypeError(f"{text!r} is neither a seed nor a range such as 0-19")


if __name__ == "__main__":
    main()

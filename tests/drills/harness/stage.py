"""Runs drills that share a set-up, and checks that nothing outlives it."""

import asyncio
import shutil
import signal
import sys
import tempfile
from collections.abc import Awaitable, Callable, Iterable
from contextlib import AbstractAsyncContextManager
from pathlib import Path
from typing import Any

from cascade.errors import CovrageError
from tests.drills.harness.processes import adopt_orphans, require_ended
from tests.drills.harness.run import Run, Stuck

Stage = Callable[[Run], AbstractAsyncContextManager[Any]]
Drill = Callable[[Any], Awaitable[None]]
"""Takes what its stage yields."""


def perform(stage: Stage, drills: Iterable[Drill], **options: Any) -> list[str]:
    """The violations. If there are any, the service's log is kept."""
    adopt_orphans()
    # Either signal must stop the service too. A script's background job would ignore SIGINT, and so would its children.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    with tempfile.TemporaryDirectory(prefix="covrage-drill-") as folder:
        run = Run(Path(folder), **options)
        try:
            asyncio.run(_perform(run, stage, drills))
        except KeyboardInterrupt:
            sys.exit(130)
        if run.violations and (log := run.folder / "service.log").exists():
            run.note(f"the service's log is in {shutil.move(log, f'{folder}.log')}")
    return run.violations


async def _perform(run: Run, stage: Stage, drills: Iterable[Drill]) -> None:
    try:
        async with stage(run) as staged:
            for drill in drills:
                await drill(staged)
    except (Stuck, CovrageError) as error:
        run.require(False, f"the drill could not go on: {error}")
    finally:
        await require_ended(run)

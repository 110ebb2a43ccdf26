"""Gives drills a scratch folder, and checks that no process outlives them."""

import shutil
import signal
import tempfile
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Any

import pytest

from tests.drills.harness.processes import adopt_orphans, require_ended
from tests.drills.harness.run import Run


@asynccontextmanager
async def new_run(**options: Any) -> AsyncIterator[Run]:
    """Raises any violations at the end. After a failure, the service's log is kept."""
    adopt_orphans()
    # SIGTERM must stop the service too, as Ctrl-C does.
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    with tempfile.TemporaryDirectory(prefix="covrage-drill-") as folder:
        run = Run(Path(folder), **options)
        try:
            yield run
        except Exception:
            run.failed = True
            raise
        finally:
            await require_ended(run)
            if run.failed and (log := run.folder / "service.log").exists():
                run.note(f"the service's log is in {shutil.move(log, f'{folder}.log')}")
    run.raise_violations()


async def run_fixture(request: pytest.FixtureRequest) -> AsyncIterator[Run]:
    """The body of a fixture of any scope. The drills within that scope share one `Run`."""
    given, failures = request.config.option, request.session.testsfailed
    async with new_run(quick=given.quick, seeds=given.seeds or range(2 if given.quick else 20)) as run:
        yield run
        run.failed |= request.session.testsfailed > failures

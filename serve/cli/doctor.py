"""`covrage doctor`."""

import asyncio
import time
from contextlib import closing
from typing import TYPE_CHECKING, Annotated

import typer
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from cascade.errors import UnavailableError
from serve.cli.backend import remembered
from serve.cli.common import (
    ConfigOption,
    JsonOption,
    ProfileOption,
    SetOption,
    err,
    load_settings,
    out,
    print_json,
    printable,
)

if TYPE_CHECKING:
    from cascade.doctor import Check

app = typer.Typer()

_SILENT_SECONDS = 1

RoleOption = Annotated[
    list[str] | None,
    typer.Option("--role", help="Check only this model: embedder, reranker, generator or transcriber. Repeatable."),
]


@app.command()
def doctor(
    role: RoleOption = None,
    as_json: JsonOption = False,
    profile: ProfileOption = None,
    config: ConfigOption = None,
    assignments: SetOption = None,
) -> None:
    """Check the models, Milvus and the store on this machine, and say what to do about any failure."""
    from cascade.doctor import examine

    settings = remembered(load_settings(config, assignments, profile))
    with closing(_Display(err if as_json else out)) as display:
        checks = asyncio.run(examine(settings, role or (), display.show, on_progress=display.advance))
    failed = sum(not check.passed for check in checks)
    if as_json:
        print_json({"profile": settings.profile, "passed": not failed, "checks": checks})
    if failed:
        raise UnavailableError(f"{failed} of {len(checks)} checks failed for the {settings.profile} profile")
    warnings = sum(check.warning for check in checks)
    but = f", {warnings} with a warning" if warnings else ""
    err.print(f"All {len(checks)} checks passed for the {settings.profile} profile{but}.")


class _Display:
    """Prints each finished check, and the progress of the current one: as a bar on a terminal, and else as lines."""

    def __init__(self, console: Console) -> None:
        self._console = console
        self._bar: Progress | None = None
        self._printed_at = time.monotonic()

    def advance(self, name: str, done: int, total: int) -> None:
        if err.is_terminal:
            if self._bar is None:
                columns = TextColumn(f"      {name}", markup=False), BarColumn(), MofNCompleteColumn()
                self._bar = Progress(*columns, TimeElapsedColumn(), console=err, transient=True, redirect_stdout=False)
                self._bar.add_task(name, total=total)
                self._bar.start()
            self._bar.update(self._bar.task_ids[0], completed=done, total=total)
        elif time.monotonic() - self._printed_at >= _SILENT_SECONDS:
            err.print(f"...   {name}: {done} of {total}")
            self._printed_at = time.monotonic()

    def show(self, check: "Check") -> None:
        self.close()
        mark = "FAIL" if not check.passed else "WARN" if check.warning else "ok  "
        self._console.print(printable(f"{mark}  {check.name}: {check.detail}"))
        if check.advice:
            self._console.print(f"      {check.advice}")
        self._printed_at = time.monotonic()

    def close(self) -> None:
        if self._bar:
            self._bar.stop()
            self._bar = None

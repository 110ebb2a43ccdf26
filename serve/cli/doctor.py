"""`covrage doctor`."""

import asyncio
from typing import TYPE_CHECKING, Annotated

import typer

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

RoleOption = Annotated[
    list[str] | None, typer.Option("--role", help="Check only this model: embedder, reranker or generator. Repeatable.")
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

    def show(check: "Check") -> None:
        console = err if as_json else out
        console.print(printable(f"{'ok  ' if check.passed else 'FAIL'}  {check.name}: {check.detail}"))
        if check.advice:
            console.print(f"      {check.advice}")

    settings = remembered(load_settings(config, assignments, profile))
    checks = asyncio.run(examine(settings, role or (), show))
    failed = sum(not check.passed for check in checks)
    if as_json:
        print_json({"profile": settings.profile, "passed": not failed, "checks": checks})
    if failed:
        raise UnavailableError(f"{failed} of {len(checks)} checks failed for the {settings.profile} profile")
    err.print(f"All {len(checks)} checks passed for the {settings.profile} profile.")

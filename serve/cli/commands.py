"""The `covrage` command. Each command imports its heavy libraries only when it runs."""

from typing import Annotated

import typer

import covrage
from serve.cli import cluster, demo, doctor, export, mcp, search, server
from serve.cli.bulk import vectors
from serve.cli.common import command_line, out
from serve.cli.evaluation import evaluate, replay, tune
from serve.cli.gallery import backup, frames, galleries, index, links, metadata

app = command_line("Composed video search: give a clip and an edit, get the clips that show the result.")
for module in (
    demo,
    index,
    search,
    export,
    vectors,
    galleries,
    backup,
    metadata,
    links,
    frames,
    evaluate,
    replay,
    tune,
    server,
    mcp,
    doctor,
    cluster,
):
    app.add_typer(module.app)


def _print_version(asked: bool) -> None:
    if asked:
        out.print(f"covrage {covrage.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    pass

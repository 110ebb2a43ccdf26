"""The `covrage` command. Each command imports its heavy libraries only when it runs."""

import os
import sys

import typer

from cascade.errors import CovrageError
from serve.cli import cluster, demo, doctor, evaluate, frames, galleries, index, replay, search, server, tune
from serve.cli.common import err, printable

app = typer.Typer(
    help="Composed video search: give a clip and an edit, get the clips that show the result.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for module in (demo, index, search, galleries, frames, evaluate, replay, tune, server, doctor, cluster):
    app.add_typer(module.app)


def main() -> None:
    try:
        app()
    except (CovrageError, OSError) as error:
        err.print(f"covrage: {printable(error)}")
        sys.exit(1)
    except Exception as error:
        if os.environ.get("PYTHONDEVMODE"):
            raise
        err.print(f"covrage: unexpected {type(error).__name__}: {printable(error)} (PYTHONDEVMODE=1 shows where)")
        sys.exit(1)

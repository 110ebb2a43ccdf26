"""The load tests' commands."""

import typer

from loadtests.plan import plan
from loadtests.run import run

app = typer.Typer(
    help="Load tests and capacity plans for a covrage service.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command()(run)
app.command()(plan)

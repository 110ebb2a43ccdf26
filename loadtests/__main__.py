"""`python -m loadtests`."""

import signal
import sys

import typer

from cascade.errors import CovrageError
from loadtests.plan import plan
from loadtests.run import run
from serve.cli.common import err, printable

app = typer.Typer(
    help="Load tests and capacity plans for a covrage service.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command()(run)
app.command()(plan)

if __name__ == "__main__":
    # A deleted Job still drops its gallery.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        app(prog_name="python -m loadtests")
    except (CovrageError, OSError) as error:
        err.print(f"loadtests: {printable(error)}")
        sys.exit(1)

"""The load tests' commands."""

from loadtests.capacity import plan
from loadtests.run import run
from serve.cli.common import command_line

app = command_line("Load tests and capacity plans for a covrage service.")
app.command()(run)
app.command()(plan)

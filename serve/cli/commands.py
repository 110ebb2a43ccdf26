"""The `covrage` command. Each command imports its heavy libraries only when it runs."""

from serve.cli import cluster, demo, doctor, evaluate, frames, galleries, index, replay, search, server, tune
from serve.cli.common import command_line

app = command_line("Composed video search: give a clip and an edit, get the clips that show the result.")
for module in (demo, index, search, galleries, frames, evaluate, replay, tune, server, doctor, cluster):
    app.add_typer(module.app)

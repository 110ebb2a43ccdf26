"""The `covrage` command. Each command imports its heavy libraries only when it runs."""

import typer

from serve.cli import cluster, demo, doctor, evaluate, frames, galleries, index, replay, search, server, tune

app = typer.Typer(
    help="Composed video search: give a clip and an edit, get the clips that show the result.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for module in (demo, index, search, galleries, frames, evaluate, replay, tune, server, doctor, cluster):
    app.add_typer(module.app)

"""`covrage mcp`."""

import asyncio
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from cascade.errors import SettingsError
from serve.cli.common import ConfigOption, ProfileOption, SetOption, load_settings

app = typer.Typer()


@app.command()
def mcp(
    save: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Let the agent save clips there. It can write nowhere else.")
    ] = None,
    profile: ProfileOption = None,
    config: ConfigOption = None,
    assignments: SetOption = None,
) -> None:
    """Offer the search as tools for an agent, over standard input and output."""
    if not find_spec("mcp"):
        raise SettingsError("this needs the Model Context Protocol's SDK: pip install '.[mcp]' in covrage's folder")
    from covrage.export.exporting import prepare
    from serve.agents.server import serve
    from serve.cli.backend import open_backend

    settings = load_settings(config, assignments, profile)
    # No shell stands between an agent's host and this command.
    folder = save and save.expanduser().absolute()
    prepare(folder, None, False)
    open_data = None
    if not settings.server and settings.milvus.uri is None:
        from serve.single.temporary import open_shared

        # The user's other commands can then use the local data while the agent has it open.
        open_data = partial(open_shared, settings, None)
    asyncio.run(serve(partial(open_backend, settings, open_data=open_data), folder))

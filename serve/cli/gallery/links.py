"""`covrage links`."""

from typing import Annotated

import typer

from serve.cli.backend import call_backend
from serve.cli.common import (
    ConfigOption,
    GalleryOption,
    JsonOption,
    SetOption,
    load_settings,
    out,
    print_json,
    printable,
)

app = typer.Typer()


@app.command()
def links(
    ids: Annotated[list[str], typer.Argument(metavar="ID...", help="Clips' or videos' ids.")],
    seconds: Annotated[int, typer.Option(help="How long the links are good for.")] = 900,
    gallery: GalleryOption = "default",
    as_json: JsonOption = False,
    config: ConfigOption = None,
    assignments: SetOption = None,
) -> None:
    """Have a server sign URLs that show a clip for a while without a key."""
    settings = load_settings(config, assignments)
    signed = call_backend(settings, lambda backend: backend.links(ids, gallery=gallery, seconds=seconds))
    if as_json:
        print_json(signed)
        return
    for link in signed.links:
        out.print(printable(f"{link.id}\n  thumbnail: {link.thumbnail}\n  clip: {link.clip}\n  media: {link.media}"))

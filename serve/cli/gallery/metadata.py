"""`covrage keys` and `update`."""

import json
from typing import Annotated

import typer

from cascade.errors import InputError
from cascade.records import KeyInfo
from serve.cli.backend import call_backend
from serve.cli.common import (
    ConfigOption,
    GalleryOption,
    JsonOption,
    SetOption,
    err,
    load_settings,
    out,
    print_json,
    print_table,
    printable,
    read_json,
)

app = typer.Typer()

_SHOWN_VALUES = 8


@app.command()
def keys(
    gallery: GalleryOption = "default",
    as_json: JsonOption = False,
    config: ConfigOption = None,
    assignments: SetOption = None,
) -> None:
    """List the metadata keys that a filter can use, with their values."""
    settings = load_settings(config, assignments)
    found = call_backend(settings, lambda backend: backend.metadata_keys(gallery=gallery))
    if as_json:
        print_json(found)
        return
    print_table(("key", "kind", "values"), ((key.key, key.kind, _values(key)) for key in found.keys))
    if not found.complete:
        err.print("The gallery is large, so rare keys and values may be missing.")


@app.command()
def update(
    video_id: Annotated[str, typer.Argument(metavar="ID", help="The video's id, as `list` shows it.")],
    metadata: Annotated[str, typer.Argument(metavar="JSON", help="The keys to set. A null removes its key.")],
    gallery: GalleryOption = "default",
    as_json: JsonOption = False,
    config: ConfigOption = None,
    assignments: SetOption = None,
) -> None:
    """Change a video's metadata. The video is not read."""
    if not isinstance(patch := read_json(metadata, "update"), dict | None):
        raise InputError("metadata must be a JSON object")
    settings = load_settings(config, assignments)
    video = call_backend(settings, lambda backend: backend.update_metadata(video_id, patch, gallery=gallery))
    if as_json:
        print_json(video)
    else:
        out.print(printable(f"{video.id}: {json.dumps(video.metadata, ensure_ascii=False)}"))


def _values(key: KeyInfo) -> str:
    if key.min != key.max:
        return f"{key.min} to {key.max}"
    shown = [json.dumps(value, ensure_ascii=False) for value in key.values[:_SHOWN_VALUES]]
    return ", ".join([*shown, "..."] if len(key.values) > _SHOWN_VALUES else shown)

"""`covrage keys`, `update` and `subtitles`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cascade.errors import InputError
from cascade.records import KeyInfo, VideoInfo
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

if TYPE_CHECKING:
    from covrage.interface import Interface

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


@app.command()
def subtitles(
    video_id: Annotated[str, typer.Argument(metavar="ID", help="The video's id, as `list` shows it.")],
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="SubRip, WebVTT or SubStation files.")],
    remove: Annotated[bool, typer.Option("--remove", help="Remove the subtitles of these names instead.")] = False,
    gallery: GalleryOption = "default",
    as_json: JsonOption = False,
    config: ConfigOption = None,
    assignments: SetOption = None,
) -> None:
    """Give a video subtitles that are not beside it. Each file replaces any of the same name."""

    async def change(backend: "Interface") -> VideoInfo:
        for file in files:
            if remove:
                video = await backend.remove_transcripts(video_id, gallery=gallery, name=file.name)
            else:
                video = await backend.add_subtitles(video_id, file, gallery=gallery)
        return video

    video = call_backend(load_settings(config, assignments), change)
    for warning in video.warnings:
        err.print(printable(f"warning: {video.id}: {warning}"))
    if as_json:
        print_json(video)
    else:
        print_table(("subtitles", "origin", "cues"), ((it.name, it.origin, str(it.cues)) for it in video.transcripts))


def _values(key: KeyInfo) -> str:
    if key.min != key.max:
        return f"{key.min} to {key.max}"
    shown = [json.dumps(value, ensure_ascii=False) for value in key.values[:_SHOWN_VALUES]]
    return ", ".join([*shown, "..."] if len(key.values) > _SHOWN_VALUES else shown)

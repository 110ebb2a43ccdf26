"""`covrage export`, and what it shares with `covrage search --save`."""

import asyncio
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cascade.errors import InputError
from cascade.settings import Settings
from covrage.export.times import read_time
from serve.cli.common import (
    ConfigOption,
    GalleryOption,
    JsonOption,
    SetOption,
    err,
    load_settings,
    out,
    print_json,
    print_warnings,
    printable,
    progress,
)

if TYPE_CHECKING:
    from covrage.export.messages import Exported
    from covrage.export.picks import Picks
    from covrage.interface import Interface

app = typer.Typer()

TimelineOption = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Write a timeline for an editing program: .otio, .xml or .edl.")
]
AppendOption = Annotated[bool, typer.Option("--append", help="Add to the end of the timeline, if that exists.")]


@app.command()
def export(
    ids: Annotated[
        list[str], typer.Argument(metavar="ID...", help="Clips, videos, or ranges such as talk.mp4#t=1:02.5,1:10.")
    ],
    save: Annotated[Path | None, typer.Option(metavar="DIR", help="Write each pick there as an .mp4.")] = None,
    timeline: TimelineOption = None,
    append: AppendOption = False,
    media_folder: Annotated[
        str, typer.Option(metavar="DIR", help="Point the timeline at the videos' ids below this folder instead.")
    ] = "",
    gallery: GalleryOption = "default",
    as_json: JsonOption = False,
    config: ConfigOption = None,
    assignments: SetOption = None,
) -> None:
    """Hand over chosen clips, as files and as a timeline."""
    from covrage.export.exporting import prepare

    if not save and not timeline:
        raise InputError("give --save DIR, --timeline FILE, or both")
    picks, settings = [*map(_in_seconds, ids)], load_settings(config, assignments)
    prepare(save, timeline, append)
    options = {"gallery": gallery, "save": save, "timeline": timeline, "append": append, "media_folder": media_folder}
    exported = asyncio.run(_export(settings, picks, options))
    if as_json:
        print_json(exported)
    print_exported(exported, {}, list_files=not as_json)
    if exported.failed:
        raise typer.Exit(1)


async def export_with_progress(backend: "Interface", picks: "Picks", count: int, **options: Any) -> "Exported":
    if not options["save"] or not count:
        return await backend.export(picks, **options)
    with progress() as bar:
        task = bar.add_task("Saving clips", total=count)
        return await backend.export(picks, on_progress=lambda _: bar.advance(task), **options)


def print_exported(exported: "Exported", places: Mapping[str, str], *, list_files: bool) -> None:
    """`places` has the paths of originals, by their videos' ids."""
    if list_files:
        files = [*exported.clips.values(), *filter(None, (exported.picture, exported.timeline))]
        out.print(printable("\n  ".join(["Saved:", *map(str, files)]) if files else "Nothing was saved."))
    print_warnings(exported.warnings)
    for problem in exported.failed:
        where = f" ({places[problem.id]})" if problem.id in places else ""
        err.print(printable(f"Not saved: {problem.id}{where}: {problem.error}"))


async def _export(settings: Settings, picks: list[str], options: dict[str, Any]) -> "Exported":
    from serve.cli.backend import open_backend

    async with open_backend(settings) as backend:
        return await export_with_progress(backend, picks, len(picks), **options)


def _in_seconds(pick: str) -> str:
    """Rewrites a range whose times are as a search's table shows them."""
    found = re.fullmatch(r"(.*)#t=([0-9:.]+),([0-9:.]+)", pick)
    if not found or ":" not in found[2] + found[3]:
        return pick
    from covrage.export.picks import range_id

    return range_id(found[1], *(read_time(time, "a range") or 0 for time in found.group(2, 3)))

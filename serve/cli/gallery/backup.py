"""`covrage backup`."""

import asyncio
from typing import TYPE_CHECKING, Annotated

import typer
from rich.filesize import decimal
from rich.progress import TaskID

from cascade.errors import SettingsError
from cascade.settings import Settings
from serve.cli.common import (
    ConfigOption,
    JsonOption,
    SetOption,
    err,
    load_settings,
    out,
    print_json,
    printable,
    progress,
)
from serve.server_file import read_server_file

if TYPE_CHECKING:
    from cascade.gallery.backup.report import Backup

app = typer.Typer()

PlaceArgument = Annotated[
    str, typer.Argument(help="A folder, or an s3://, gs:// or az:// URL: new, empty, or an earlier backup.")
]
ForceOption = Annotated[
    bool, typer.Option("--force", help="Follow the store even if it is empty, or has none of the backup's galleries.")
]


@app.command()
def backup(
    place: PlaceArgument,
    force: ForceOption = False,
    as_json: JsonOption = False,
    config: ConfigOption = None,
    assignments: SetOption = None,
) -> None:
    """Copy every gallery to PLACE, also during writes; the next time, only the changes. `repair` there restores it."""
    from cascade.gallery.backup.run import back_up

    settings = load_settings(config, assignments)
    _require_known_store(settings)
    bars, tasks = progress(), dict[str, TaskID]()
    bars.disable = not err.is_terminal

    def show(gallery: str, done: int, total: int) -> None:
        if gallery not in tasks:
            tasks[gallery] = bars.add_task(gallery)
        bars.update(tasks[gallery], completed=done, total=total)

    with bars:
        report = asyncio.run(back_up(settings, place, force=force, on_progress=show))
    if as_json:
        print_json(report)
    else:
        _print(report)
    for gallery in report.galleries:
        for problem in gallery.problems:
            err.print(printable(f"failed: {gallery.name}: {problem.id}: {problem.error}"))
    if any(gallery.problems for gallery in report.galleries):
        raise typer.Exit(1)


def _require_known_store(settings: Settings) -> None:
    """A backup reads the store itself, so it must not take the local one for a server's."""
    if settings.store.url:
        return
    server = read_server_file(settings)
    if settings.server or (server and server.settings.get("store", {}).get("url")):
        raise SettingsError(
            "a backup reads the store, and does not go through a server; set store.url to the server's store"
        )


def _print(report: "Backup") -> None:
    for gallery in report.galleries:
        out.print(
            printable(
                f"{gallery.name}: {gallery.videos} videos in the backup; "
                f"{gallery.copied} copied ({decimal(gallery.bytes)}), {gallery.removed} removed"
            )
        )
    for name in report.dropped:
        out.print(printable(f"{name}: dropped"))
    if linked := sum(gallery.linked for gallery in report.galleries):
        out.print(
            f"{linked} videos are only linked, so their originals are not in the backup. Back those files up too."
        )

"""`covrage index`."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from cascade.errors import CovrageError
from cascade.files.discovery import SourceFile
from cascade.format.names import check_gallery
from cascade.settings import Settings
from cascade.sync.destination import Destination
from cascade.sync.indexing import OUTCOMES, Indexing, Options, Tally
from covrage.problems import escaped
from serve.cli.backend import open_backend
from serve.cli.common import (
    ConfigOption,
    GalleryOption,
    JsonOption,
    ProfileOption,
    SetOption,
    err,
    load_settings,
    out,
    print_json,
    printable,
    progress,
)

app = typer.Typer()


@app.command()
def index(
    places: Annotated[list[str], typer.Argument(metavar="PATH...", help="Files, folders or bucket prefixes.")],
    metadata: Annotated[Path | None, typer.Option(help="A table (CSV, .xlsx, JSON) with a row for each video.")] = None,
    locale: Annotated[
        str | None, typer.Option(help="How the table writes dates and numbers, such as en_US or de_DE.")
    ] = None,
    replace: Annotated[bool, typer.Option("--replace", help="Overwrite an id that holds other content.")] = False,
    copy: Annotated[bool, typer.Option("--copy", help="Store the originals, not only where they are.")] = False,
    prune: Annotated[
        bool, typer.Option("--prune", help="Also remove the videos from under these folders whose files are gone.")
    ] = False,
    exclude: Annotated[
        list[str] | None, typer.Option(metavar="GLOB", help="Pass over names or paths like this. May be repeated.")
    ] = None,
    prefix: Annotated[str, typer.Option(metavar="TEXT", help="Put this before each id.", show_default=False)] = "",
    rehash: Annotated[bool, typer.Option("--rehash", help="Read every file, even if it looks unchanged.")] = False,
    jobs: Annotated[int, typer.Option(min=1, max=256, help="How many videos to work on at once.")] = 4,
    gallery: GalleryOption = "default",
    as_json: JsonOption = False,
    profile: ProfileOption = None,
    config: ConfigOption = None,
    assignments: SetOption = None,
) -> None:
    """Add videos to a gallery. Unchanged files are skipped, and bad ones are listed at the end."""
    check_gallery(gallery)
    settings, tally = load_settings(config, assignments, profile), Tally()
    options = Options(replace, prune, rehash, exclude or (), prefix, jobs)

    async def run() -> None:
        async with _destination(settings, gallery, copy) as destination:
            indexing = Indexing(destination, settings, options, tally, _say)
            videos = await indexing.plan(places)
            await _run(indexing, len(videos), _read(metadata, videos, settings, locale) if metadata else {})

    try:
        asyncio.run(run())
    except (CovrageError, KeyboardInterrupt):
        if tally.outcomes or tally.failed:
            _list_failures(tally)
            err.print(f"Stopped after {_summary(tally)}. The same command goes on from here.")
        raise
    failed = _list_failures(tally)
    if (missing := tally.outcomes["missing"]) and not prune:
        err.print(f"Videos whose originals are no longer there: {missing}. --prune removes them.")
    if as_json:
        print_json({name: tally.outcomes[name] for name in OUTCOMES} | {"failed": failed})
    else:
        out.print(f"{gallery}: {_summary(tally)}")
    if failed:
        raise typer.Exit(1)


@asynccontextmanager
async def _destination(settings: Settings, gallery: str, copy: bool) -> AsyncIterator[Destination]:
    from covrage.uploading import ServerDestination

    async with open_backend(settings) as backend:
        if hasattr(backend, "destination"):
            yield await backend.destination(gallery, copy=copy)
        else:
            yield ServerDestination(backend, gallery)


async def _run(indexing: Indexing, total: int, metadata: dict[str, dict[str, Any]]) -> None:
    with progress() as bar:
        task, done = bar.add_task("Indexing", total=total), 0

        def advance() -> None:
            nonlocal done
            done += 1
            bar.advance(task)
            # A log shows no bar until the end.
            if not err.is_terminal and done % max(10, total // 20) == 0:
                err.print(f"Indexing {done}/{total}")

        await indexing.run(metadata, advance)


def _read(file: Path, videos: list[SourceFile], settings: Settings, locale: str | None) -> dict[str, dict[str, Any]]:
    from cascade.tables.metadata_file import read_metadata

    metadata, unmatched = read_metadata(file, videos, settings.limits, locale)
    if unmatched:
        _say(f"Rows of {file} that name no video: {len(unmatched)}, from line {unmatched[0]}")
    if len(metadata) < len(videos):
        _say(f"Videos with no row in {file}: {len(videos) - len(metadata)}")
    return metadata


def _say(text: str) -> None:
    err.print(printable(text))


def _summary(tally: Tally) -> str:
    counts = {name: tally.outcomes[name] for name in OUTCOMES} | {"failed": len(tally.failed)}
    return ", ".join(f"{count} {name}" for name, count in counts.items() if count)


def _list_failures(tally: Tally) -> list[dict[str, str]]:
    failed = sorted((escaped(video.id), escaped(str(error))) for video, error in tally.failed)
    for video, error in failed:
        _say(f"failed: {video}: {error}")
    return [{"id": video, "error": error} for video, error in failed]

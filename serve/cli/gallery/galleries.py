"""`covrage list`, `remove`, `galleries`, `drop`, `repair`, `reindex` and `transcribe`."""

import asyncio
import json
import sys
from typing import Annotated, Any

import typer

from cascade.errors import InputError, NotFoundError, SettingsError
from cascade.records import Problem, VideoInfo
from cascade.settings import Settings
from serve.cli.backend import call_backend, open_backend, remembered
from serve.cli.common import (
    ConfigOption,
    FilterOption,
    GalleryOption,
    JsonOption,
    ProfileOption,
    SetOption,
    err,
    load_settings,
    out,
    print_json,
    print_table,
    print_warnings,
    printable,
    read_json,
)
from serve.cli.gallery.jobs import run_job
from serve.server_file import read_server_file

app = typer.Typer()

_PAGE = 500


@app.command("list")
def list_videos(
    conditions: FilterOption = None,
    name: Annotated[str, typer.Option(metavar="TEXT", help="Only ids that hold these words.", show_default=False)] = "",
    gallery: GalleryOption = "default",
    as_json: JsonOption = False,
    config: ConfigOption = None,
    assignments: SetOption = None,
) -> None:
    """List a gallery's videos."""
    videos = asyncio.run(_videos(load_settings(config, assignments), gallery, read_json(conditions, "--filter"), name))
    if as_json:
        print_json(videos)
    elif videos:
        print_table(("id", "seconds", "size", "clips", "metadata"), map(_row, videos))
    elif conditions or name:
        out.print(f"No video in the gallery {gallery} matches.")
    else:
        out.print(f"The gallery {gallery} has no videos. `covrage index FOLDER` adds some.")


@app.command()
def remove(
    ids: Annotated[list[str], typer.Argument(metavar="ID...", help="The videos' ids, as `list` shows them.")],
    gallery: GalleryOption = "default",
    as_json: JsonOption = False,
    config: ConfigOption = None,
    assignments: SetOption = None,
) -> None:
    """Take videos out of a gallery. Files that were indexed in place are not touched."""
    removed, failed = asyncio.run(_remove(load_settings(config, assignments), gallery, ids))
    if as_json:
        print_json({"removed": removed, "failed": failed})
    else:
        out.print(f"{gallery}: {len(removed)} removed")
    _fail_with(failed)


@app.command()
def galleries(as_json: JsonOption = False, config: ConfigOption = None, assignments: SetOption = None) -> None:
    """List the galleries."""
    found = call_backend(load_settings(config, assignments), lambda backend: backend.galleries())
    if as_json:
        print_json(found)
    elif found:
        rows = ((g.name, "?", "?", "?") if g.error else (g.name, g.profile, g.videos, g.clips) for g in found)
        print_table(("name", "profile", "videos", "clips"), rows)
    else:
        out.print("There are no galleries. `covrage index FOLDER` makes one.")
    _fail_with([Problem(id=gallery.name, error=gallery.error) for gallery in found if gallery.error])


@app.command()
def drop(
    name: Annotated[str, typer.Argument(help="The gallery's name.")],
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Do not ask first.")] = False,
    as_json: JsonOption = False,
    config: ConfigOption = None,
    assignments: SetOption = None,
) -> None:
    """Delete a gallery, with the originals that were uploaded or copied to it."""
    settings = load_settings(config, assignments)
    if not yes and not sys.stdin.isatty():
        raise InputError("dropping a gallery cannot be undone; add --yes")
    if not yes:
        typer.confirm(f"Delete the gallery {printable(name)} for good?", abort=True, err=True)
    asyncio.run(run_job(settings, "drop", name, lambda backend: backend.drop(name)))
    if as_json:
        print_json({"dropped": name})
    else:
        out.print(f"{name}: dropped")


@app.command()
def repair(
    check: Annotated[
        bool, typer.Option("--check", help="Also read every stored file, and mend damaged videos from their originals.")
    ] = False,
    gallery: GalleryOption = "default",
    as_json: JsonOption = False,
    profile: ProfileOption = None,
    config: ConfigOption = None,
    assignments: SetOption = None,
) -> None:
    """Rebuild a gallery's Milvus index from the store, report missing files, and delete orphaned ones."""
    settings = load_settings(config, assignments, profile)
    report = asyncio.run(run_job(settings, "repair", gallery, lambda backend: backend.repair(gallery, check=check)))
    if as_json:
        print_json(report)
    else:
        out.print(
            f"{gallery}: {report.videos} videos; {report.restored} restored to Milvus, "
            f"{report.removed} removed from it, {report.orphans} orphaned folders deleted"
        )
        for mended in report.mended:
            out.print(printable(f"mended: {mended.id}: {mended.error}"))
        if not report.problems:
            out.print("Every stored file is whole." if check else "No file is missing. `--check` also reads them.")
    _fail_with(report.problems)


@app.command()
def reindex(
    gallery: GalleryOption = "default",
    as_json: JsonOption = False,
    profile: ProfileOption = None,
    config: ConfigOption = None,
    assignments: SetOption = None,
) -> None:
    """Embed a gallery again with the present profile and settings. An interrupted run goes on where it stopped."""
    settings = load_settings(config, assignments, profile)
    _refuse_unasked_move(settings, gallery)
    report = asyncio.run(run_job(settings, "reindex", gallery, lambda backend: backend.reindex(gallery)))
    if as_json:
        print_json(report)
    elif report.finished:
        out.print(f"{gallery}: {report.videos} videos re-indexed, {report.embedded} of them in this run")
    else:
        out.print(f"{gallery} is as it was. Index these videos again, or remove them; then run reindex again.")
    _fail_with(report.problems)


@app.command()
def transcribe(
    gallery: GalleryOption = "default",
    as_json: JsonOption = False,
    config: ConfigOption = None,
    assignments: SetOption = None,
) -> None:
    """Recognise the speech of a gallery's videos that have no words. An interrupted run goes on where it stopped."""
    settings = load_settings(config, assignments)
    report = asyncio.run(run_job(settings, "transcribe", gallery, lambda backend: backend.transcribe(gallery)))
    if as_json:
        print_json(report)
    else:
        out.print(
            f"{gallery}: {report.videos} videos; {report.transcribed} transcribed, {report.silent} without speech"
        )
    _fail_with(report.problems)


def _refuse_unasked_move(settings: Settings, gallery: str) -> None:
    """A server re-indexes with its own profile, which a bare `reindex` has not asked for."""
    server = None if settings.server else read_server_file(settings)
    if not server or not server.url or "profile" in settings.model_fields_set:
        return
    theirs, own = server.settings.get("profile", "lite"), remembered(settings, gallery, reindexing=True).profile
    if theirs != own:
        raise SettingsError(
            f"the server at {server.url} has this data open, and would re-index {gallery} with the profile {theirs} "
            f"instead of {own}; pass --profile {theirs} if you want that, or stop the server"
        )


async def _videos(settings: Settings, gallery: str, conditions: Any, name: str) -> list[VideoInfo]:
    async with open_backend(settings) as backend:
        try:
            page = await backend.videos(gallery=gallery, limit=_PAGE, filter=conditions, name=name)
        except NotFoundError:
            # The user did not name the default gallery, so it is no mistake that it has not been made yet.
            if gallery == "default":
                return []
            raise
        videos, warnings = page.videos, page.warnings
        while page.next is not None:
            page = await backend.videos(gallery=gallery, after=page.next, limit=_PAGE, filter=conditions, name=name)
            videos += page.videos
            warnings += page.warnings
        print_warnings(list(dict.fromkeys(warnings)))
        return videos


def _row(video: VideoInfo) -> tuple[object, ...]:
    metadata = json.dumps(video.metadata, ensure_ascii=False) if video.metadata else None
    return video.id, f"{video.duration:.1f}", f"{video.width}x{video.height}", len(video.clips), metadata


async def _remove(settings: Settings, gallery: str, ids: list[str]) -> tuple[list[str], list[Problem]]:
    removed, failed = [], []
    async with open_backend(settings) as backend:
        for video in dict.fromkeys(ids):
            try:
                await backend.remove(video, gallery=gallery)
                removed.append(video)
            except (InputError, NotFoundError) as error:
                failed.append(Problem(id=printable(video), error=printable(error)))
    return removed, failed


def _fail_with(problems: list[Problem]) -> None:
    for problem in problems:
        err.print(printable(f"failed: {problem.id}: {problem.error}"))
    if problems:
        raise typer.Exit(1)

"""`covrage index` and `import`."""

import asyncio
import sys
from collections.abc import Awaitable, Callable, Collection
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from pydantic import ValidationError
from rich.progress import Progress

from cascade.common.tasks import terminating
from cascade.errors import CovrageError, InputError, explain
from cascade.format.names import check_gallery
from cascade.jobs.local import absolute
from cascade.jobs.messages import ImportSource, ImportStatus
from cascade.records import Indexed, Problem
from cascade.settings import Settings
from serve.cli.backend import open_backend, remembered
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
    read_json,
)
from serve.server_file import read_server_file

if TYPE_CHECKING:
    from cascade.sync.watching import FolderWatch
    from covrage.interface import Interface

app = typer.Typer()

_COUNTS = ("added", "replaced", "updated", "unchanged", "moved", "removed", "missing")

_Sync = Callable[..., Awaitable[Indexed]]

ReplaceOption = Annotated[bool, typer.Option("--replace", help="Overwrite an id that holds other content.")]
PruneOption = Annotated[
    bool, typer.Option("--prune", help="Also remove the videos from under these folders whose files are gone.")
]
ExcludeOption = Annotated[
    list[str] | None, typer.Option(metavar="GLOB", help="Pass over names or paths like this. May be repeated.")
]
RehashOption = Annotated[bool, typer.Option("--rehash", help="Read every file, even if it looks unchanged.")]
PhotosOption = Annotated[bool, typer.Option("--photos", help="Also take the still pictures in folders.")]
TranscribeOption = Annotated[
    bool, typer.Option("--transcribe", help="Recognise the speech of the videos that have no subtitles.")
]


@app.command()
def index(
    places: Annotated[list[str], typer.Argument(metavar="PATH...", help="Files, folders or bucket prefixes.")],
    metadata: Annotated[Path | None, typer.Option(help="A table (CSV, .xlsx, JSON) with a row for each video.")] = None,
    locale: Annotated[
        str | None, typer.Option(help="How the table writes dates and numbers, such as en_US or de_DE.")
    ] = None,
    replace: ReplaceOption = False,
    copy: Annotated[bool, typer.Option("--copy", help="Store the originals, not only where they are.")] = False,
    prune: PruneOption = False,
    exclude: ExcludeOption = None,
    prefix: Annotated[str, typer.Option(metavar="TEXT", help="Put this before each id.", show_default=False)] = "",
    rehash: RehashOption = False,
    photos: PhotosOption = False,
    transcribe: TranscribeOption = False,
    watch: Annotated[bool, typer.Option("--watch", help="Keep running, and follow the changes until Ctrl-C.")] = False,
    jobs: Annotated[int, typer.Option(min=1, max=256, help="How many videos to work on at once.")] = 4,
    gallery: GalleryOption = "default",
    as_json: JsonOption = False,
    profile: ProfileOption = None,
    config: ConfigOption = None,
    assignments: SetOption = None,
) -> None:
    """Add videos to a gallery. Unchanged files are skipped, and bad ones are listed at the end."""
    check_gallery(gallery)
    settings = load_settings(config, assignments, profile)

    def sync(backend: "Interface", places: list[str], **options: Any) -> Awaitable[Indexed]:
        return backend.index(
            places,
            gallery=gallery,
            metadata=metadata,
            locale=locale,
            replace=replace,
            copy=copy,
            prune=prune,
            exclude=exclude or (),
            prefix=prefix,
            rehash=rehash,
            photos=photos,
            transcribe=transcribe,
            concurrency=jobs,
            **options,
        )

    output = _Output(gallery, as_json, prune)
    if not watch:
        _index_once(settings, partial(sync, places=places), output)
    elif rehash:
        raise InputError("--rehash with --watch would read every file at each change; run it once without --watch")
    else:
        from cascade.sync.watching import FolderWatch

        settings = settings if settings.server else remembered(settings, gallery)
        _keep_indexing(FolderWatch(places, settings, _say, exclude or (), photos, metadata), sync, output)


def _index_once(settings: Settings, sync: _Sync, output: "_Output") -> None:
    report, display = Indexed(), _Display("Indexing")

    def show(so_far: Indexed) -> None:
        nonlocal report
        report = so_far
        display.show(report.notes, report.done, report.total)

    async def run() -> Indexed:
        async with open_backend(settings) as backend:
            return await sync(backend, on_progress=show)

    try:
        with display:
            report = asyncio.run(run())
    except (CovrageError, KeyboardInterrupt):
        if report.done:
            _list_failures(report)
            err.print(f"Stopped after {_summary(report)}. The same command goes on from here.")
        raise
    output.print(report)
    if report.failed:
        raise typer.Exit(1)


def _keep_indexing(watch: "FolderWatch", sync: _Sync, output: "_Output") -> None:
    """Prints the first report, and after that only what is new."""
    from serve.cli.gallery.watch import follow

    last: Indexed | None = None

    async def sync_and_print(backend: "Interface") -> Indexed:
        nonlocal last
        said = set(last.notes if last else ())

        def show(so_far: Indexed) -> None:
            display.show(
                [note for note in so_far.notes if note not in said], so_far.done, None if last else so_far.total
            )

        with _Display("Indexing") as display:
            report = await sync(backend, places=watch.present, on_progress=show, is_ready=watch.is_ready)
        has_changes = report.done > report.unchanged + len(report.failed) or report.removed
        if not last or has_changes or (report.failed, report.missing) != (last.failed, last.missing):
            output.print(report, listed=last.failed if last else ())
        last = report
        return report

    _say(f"Watching {', '.join(watch.places)}. Ctrl-C ends it.")
    asyncio.run(follow(watch, output.gallery, sync_and_print))


@app.command("import")
def import_videos(
    places: Annotated[
        list[str],
        typer.Argument(metavar="SOURCE...", help="Files, folders or bucket prefixes; on a server, also URLs."),
    ],
    metadata: Annotated[str | None, typer.Option(metavar="JSON", help="Metadata for every video.")] = None,
    replace: ReplaceOption = False,
    link: Annotated[
        bool, typer.Option("--link", help="Leave the originals where they are, and store no copy.")
    ] = False,
    prune: PruneOption = False,
    exclude: ExcludeOption = None,
    video_id: Annotated[
        str | None, typer.Option("--id", help="A single file's id, or the folder to put before a folder's paths.")
    ] = None,
    rehash: RehashOption = False,
    photos: PhotosOption = False,
    transcribe: TranscribeOption = False,
    detach: Annotated[bool, typer.Option("--detach", help="Leave the import to the server, and print its id.")] = False,
    gallery: GalleryOption = "default",
    as_json: JsonOption = False,
    profile: ProfileOption = None,
    config: ConfigOption = None,
    assignments: SetOption = None,
) -> None:
    """Add videos as a job that survives a restart. A server reads the sources itself. Ctrl-C cancels the job."""
    settings, display = load_settings(config, assignments, profile), _Display("Importing")
    server = read_server_file(settings)
    if detach and not settings.server and (not server or server.temporary):
        raise InputError("--detach needs a server to go on with the import: run `covrage serve`, or set COVRAGE_SERVER")
    if not isinstance(values := read_json(metadata, "--metadata"), dict | None):
        raise InputError("metadata must be a JSON object")
    # A server elsewhere has other folders, so a path for it is sent as it was typed.
    urls = places if settings.server else map(absolute, places)
    try:
        sources = [ImportSource(url=url, id=video_id, metadata=values) for url in urls]
    except ValidationError as error:
        raise InputError(explain(error)) from None

    def show(status: ImportStatus) -> None:
        display.show(status.notes, status.succeeded + status.failed, status.total, status.paused)

    async def run() -> ImportStatus:
        async with open_backend(settings, resumes=["import"]) as backend:
            status = await backend.start_import(
                sources,
                gallery=gallery,
                replace=replace,
                link=link,
                prune=prune,
                exclude=exclude or (),
                rehash=rehash,
                photos=photos,
                transcribe=transcribe,
            )
            try:
                return status if detach else await backend.wait_for_import(status.id, show)
            except asyncio.CancelledError:
                if not terminating.is_set():
                    with suppress(CovrageError):
                        await backend.cancel_import(status.id)
                raise

    with display:
        show(status := asyncio.run(run()))
    for failure in status.errors:
        err.print(printable(f"failed: {failure.id or failure.url or gallery}: {failure.detail}"))
    if as_json:
        print_json(status)
    elif detach:
        out.print(status.id)
    else:
        out.print(f"{gallery}: {status.state}; {status.succeeded} in, {status.removed} removed, {status.failed} failed")
    if status.errors or status.state == "cancelled":
        raise typer.Exit(1)


class _Display(ExitStack):
    """Prints each note once, and a progress bar from the moment that the files are counted."""

    def __init__(self, title: str) -> None:
        super().__init__()
        self._title, self._notes_shown, self._done_shown = title, 0, 0
        self._bar: Progress | None = None

    def show(self, notes: list[str], done: int, total: int | None, paused: str | None = None) -> None:
        for note in notes[self._notes_shown :]:
            _say(note)
        self._notes_shown = len(notes)
        if total is None:
            return
        if self._bar is None:
            self._bar = self.enter_context(progress())
            self._bar.add_task(self._title, total=total)
        title = f"Paused: {printable(paused)}" if paused else self._title
        self._bar.update(self._bar.task_ids[0], completed=done, description=title)
        # A log shows no bar until the end.
        if not err.is_terminal and done - self._done_shown >= max(10, total // 20):
            self._done_shown = done
            err.print(f"{self._title} {done}/{total}")


@dataclass(frozen=True)
class _Output:
    gallery: str
    as_json: bool
    prunes: bool

    def print(self, report: Indexed, listed: Collection[Problem] = ()) -> None:
        """Failures that were `listed` before are only counted."""
        _list_failures(report, listed)
        if report.missing and not self.prunes:
            err.print(f"Videos whose originals are no longer there: {report.missing}. --prune removes them.")
        if self.as_json:
            print_json(report.model_dump(include={*_COUNTS, "failed"}))
        else:
            out.print(f"{self.gallery}: {_summary(report)}")
        sys.stdout.flush()


def _say(note: str) -> None:
    err.print(printable(note))


def _summary(report: Indexed) -> str:
    counts = report.model_dump(include={*_COUNTS}) | {"failed": len(report.failed)}
    return ", ".join(f"{count} {name}" for name, count in counts.items() if count)


def _list_failures(report: Indexed, listed: Collection[Problem] = ()) -> None:
    said = {(problem.id, problem.error) for problem in listed}
    for problem in sorted(report.failed, key=lambda problem: problem.id):
        if (problem.id, problem.error) not in said:
            _say(f"failed: {problem.id}: {problem.error}")

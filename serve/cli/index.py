"""`covrage index`."""

import asyncio
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cascade.common.tasks import each
from cascade.errors import CovrageError, IdTakenError, InputError, ModelError, NotFoundError, SettingsError
from cascade.files.discovery import Found, fetched, find
from cascade.format.names import check_gallery, check_video_id
from cascade.records import Added
from cascade.settings import Settings
from cascade.storage.store import is_bucket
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

if TYPE_CHECKING:
    from cascade.engine import Engine
    from covrage.client import AsyncClient

app = typer.Typer()

_OUTCOMES = ("added", "replaced", "updated", "unchanged")
# After this many in a row, it is the model and not the files.
_MODEL_FAILURES = 3


@app.command()
def index(
    places: Annotated[list[str], typer.Argument(metavar="PATH...", help="Files, folders or bucket prefixes.")],
    metadata: Annotated[Path | None, typer.Option(help="CSV, JSON or JSON Lines, with a row for each video.")] = None,
    replace: Annotated[bool, typer.Option("--replace", help="Overwrite an id that holds other content.")] = False,
    copy: Annotated[bool, typer.Option("--copy", help="Store the originals, not only where they are.")] = False,
    jobs: Annotated[int, typer.Option(min=1, max=256, help="How many videos to work on at once.")] = 4,
    gallery: GalleryOption = "default",
    as_json: JsonOption = False,
    profile: ProfileOption = None,
    config: ConfigOption = None,
    assignments: SetOption = None,
) -> None:
    """Add videos to a gallery. Unchanged files are skipped, and bad ones are listed at the end."""
    check_gallery(gallery)
    indexing = _Indexing(load_settings(config, assignments, profile), gallery, replace, copy)
    try:
        asyncio.run(indexing.run(places, metadata, jobs))
    except (CovrageError, KeyboardInterrupt):
        if indexing.outcomes or indexing.failed:
            indexing.list_failures()
            err.print(f"Stopped after {indexing.summary()}. The same command goes on from here.")
        raise
    indexing.list_failures()
    if as_json:
        print_json({name: indexing.outcomes[name] for name in _OUTCOMES} | {"failed": indexing.failed})
    else:
        out.print(f"{gallery}: {indexing.summary()}")
    if indexing.failed:
        raise typer.Exit(1)


@dataclass
class _Indexing:
    settings: Settings
    gallery: str
    replace: bool
    copy: bool
    outcomes: Counter[str] = field(default_factory=Counter)
    failed: list[dict[str, str]] = field(default_factory=list)
    _model_failures: int = 0

    async def run(self, places: list[str], metadata_file: Path | None, jobs: int) -> None:
        videos = await self._find(places)
        metadata = self._read(metadata_file, videos) if metadata_file else {}
        async with open_backend(self.settings) as backend:
            with progress() as bar:
                task = bar.add_task("Indexing", total=len(videos))

                async def one(video: Found) -> None:
                    await self._try(backend, video, metadata.get(video.id))
                    bar.advance(task)
                    # A log shows no bar until the end.
                    done = self.outcomes.total() + len(self.failed)
                    if not err.is_terminal and done % max(10, len(videos) // 20) == 0:
                        err.print(f"Indexing {done}/{len(videos)}")

                await each(one, videos, jobs)

    def summary(self) -> str:
        counts = {name: self.outcomes[name] for name in _OUTCOMES} | {"failed": len(self.failed)}
        return ", ".join(f"{count} {name}" for name, count in counts.items() if count)

    def list_failures(self) -> None:
        self.failed.sort(key=lambda failure: failure["id"])
        for failure in self.failed:
            err.print(printable(f"failed: {failure['id']}: {failure['error']}"))

    async def _find(self, places: list[str]) -> list[Found]:
        ignored: list[str] = []
        videos = await find(places, self.settings, ignored)
        if ignored:
            examples = ", ".join(ignored[:3]) + (", ..." if len(ignored) > 3 else "")
            err.print(printable(f"Not named like videos, so left out: {len(ignored)} ({examples})"))
        if not videos:
            raise InputError(f"there are no videos in {', '.join(places)}")
        return videos

    def _read(self, file: Path, videos: list[Found]) -> dict[str, dict[str, Any]]:
        from cascade.files.metadata_file import read_metadata

        metadata, unmatched = read_metadata(file, videos, self.settings.limits)
        if unmatched:
            err.print(printable(f"Rows of {file} that name no video: {len(unmatched)}, from line {unmatched[0]}"))
        if len(metadata) < len(videos):
            err.print(printable(f"Videos with no row in {file}: {len(videos) - len(metadata)}"))
        return metadata

    async def _try(self, backend: "Engine | AsyncClient", video: Found, metadata: dict[str, Any] | None) -> None:
        try:
            added = await self._add(backend, video, metadata)
        except CovrageError as error:
            self._model_failures += isinstance(error, ModelError)
            if self._model_failures >= _MODEL_FAILURES or not _is_about_one_video(error):
                raise
            self.failed.append({"id": escaped(video.id), "error": escaped(str(error))})
            return
        self.outcomes[added.outcome] += 1
        if added.outcome in ("added", "replaced"):
            self._model_failures = 0
            for warning in added.video.warnings:
                err.print(printable(f"warning: {video.id}: {warning}"))

    async def _add(self, backend: "Engine | AsyncClient", video: Found, metadata: dict[str, Any] | None) -> Added:
        options: dict[str, Any] = {"gallery": self.gallery, "metadata": metadata, "replace": self.replace}
        if not self.settings.server:
            options |= {"copy": self.copy, "link": video.place if is_bucket(video.place) else None}
        async with fetched(video, self.settings) as path:
            check_video_id(video.id)
            return await backend.add(path, video.id, **options)


def _is_about_one_video(error: CovrageError) -> bool:
    kinds = InputError | NotFoundError | ModelError | IdTakenError
    return isinstance(error, kinds) and not isinstance(error, SettingsError)

"""`covrage search`."""

import asyncio
import os
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from pydantic import ValidationError

from cascade.errors import InputError, NotFoundError, SettingsError, explain
from cascade.format.names import video_of
from cascade.queries import Group, Query
from cascade.results import Hit, SearchResult
from cascade.settings import Settings
from cascade.storage.store import is_bucket
from serve.cli.common import (
    ConfigOption,
    FilterOption,
    GalleryOption,
    JsonOption,
    PolicyOption,
    ProfileOption,
    SetOption,
    err,
    load_settings,
    out,
    print_json,
    print_table,
    print_warnings,
    printable,
    progress,
    read_json,
)
from serve.cli.routes import describe_route
from serve.export.times import clock, read_time

if TYPE_CHECKING:
    from covrage.interface import Interface
    from serve.export.saving import Saved

app = typer.Typer()


@app.command()
def search(
    text: Annotated[str | None, typer.Argument(metavar="EDIT", help="The edit, as with --edit.")] = None,
    video: Annotated[Path | None, typer.Option(help="A source clip or still image.")] = None,
    video_id: Annotated[
        str | None, typer.Option("--id", help="A source in the gallery: a clip's or video's id.")
    ] = None,
    edit: Annotated[str | None, typer.Option(help="What should differ; without a source, what to look for.")] = None,
    start: Annotated[
        str | None, typer.Option(metavar="TIME", help="Where the source begins: seconds, or a time such as 1:02.5.")
    ] = None,
    end: Annotated[str | None, typer.Option(metavar="TIME", help="Where the source ends.")] = None,
    like: Annotated[list[str] | None, typer.Option(metavar="ID", help="A clip to move toward. Repeatable.")] = None,
    unlike: Annotated[
        list[str] | None, typer.Option(metavar="ID", help="A clip to move away from. Repeatable.")
    ] = None,
    exclude: Annotated[
        list[str] | None, typer.Option(metavar="ID", help="A clip or a whole video to leave out. Repeatable.")
    ] = None,
    source_weight: Annotated[
        float | None, typer.Option(help="From 0, the edit alone, to 1, the source alone. 0.5 is the profile's balance.")
    ] = None,
    top: Annotated[int, typer.Option(help="How many results.")] = 10,
    offset: Annotated[int, typer.Option(help="How many results of the same ranking to skip.")] = 0,
    min_similarity: Annotated[float | None, typer.Option(help="Leave out hits with a lower similarity.")] = None,
    min_relevance: Annotated[float | None, typer.Option(help="Leave out hits with a lower relevance, or none.")] = None,
    conditions: FilterOption = None,
    group: Annotated[
        Group, typer.Option(help="One hit for identical files (content), for each video (video), or every clip (none).")
    ] = "content",
    deadline_ms: Annotated[
        int | None, typer.Option(help="Answer with the best ranking so far after this long.")
    ] = None,
    save: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write each hit there as an .mp4, and a picture of them all.")
    ] = None,
    timeline: Annotated[
        Path | None, typer.Option(metavar="FILE.otio", help="Write the hits as a timeline for an editing program.")
    ] = None,
    policy: PolicyOption = None,
    gallery: GalleryOption = "default",
    as_json: JsonOption = False,
    profile: ProfileOption = None,
    config: ConfigOption = None,
    assignments: SetOption = None,
) -> None:
    """Find the clips that show a source with an edit applied."""
    if text is not None and edit is not None:
        raise InputError("the edit was given twice: by itself, and as --edit")
    edit = edit if text is None else text
    if video is None and video_id is None and not (edit or "").strip() and not like:
        raise InputError("give a source (--video FILE or --id ID), an edit, or both; or else --like ID")
    settings = load_settings(config, assignments, profile, policy)
    if settings.server and settings.gates:
        raise SettingsError("a server uses its own thresholds: set `gates` there, and name a policy here")
    try:
        query = Query(
            edit=edit,
            video_id=video_id,
            start=read_time(start, "--start"),
            end=read_time(end, "--end"),
            like=like or [],
            unlike=unlike or [],
            exclude=exclude or [],
            source_weight=source_weight,
            top=top,
            offset=offset,
            min_similarity=min_similarity,
            min_relevance=min_relevance,
            filter=read_json(conditions, "--filter"),
            policy=settings.policy,
            deadline_ms=deadline_ms,
            group=group,
        )
    except ValidationError as error:
        raise InputError(explain(error)) from None
    _prepare(save, timeline)
    saved = asyncio.run(_search(settings, gallery, query, video, save, timeline, as_json))
    if saved and saved.failed:
        raise typer.Exit(1)


def _prepare(folder: Path | None, timeline: Path | None) -> None:
    """Refuses before the search what could not be written after it."""
    if timeline and (timeline.suffix.lower() != ".otio" or timeline.is_dir()):
        raise InputError(f"--timeline takes the name of a file that ends in .otio, not {timeline}")
    for place in filter(None, (folder, timeline and timeline.parent)):
        with suppress(OSError):
            place.mkdir(parents=True, exist_ok=True)
        if not place.is_dir() or not os.access(place, os.W_OK):
            raise InputError(f"cannot write in {place}: it is not a folder, or it is read-only")


async def _search(
    settings: Settings,
    gallery: str,
    query: Query,
    video: Path | None,
    folder: Path | None,
    timeline: Path | None,
    as_json: bool,
) -> "Saved | None":
    from serve.cli.backend import open_backend

    async with open_backend(settings) as backend:
        result = await backend.search(query, video, gallery=gallery)
        places = {} if settings.server else await _places(settings, gallery, result.results)
        if not as_json:
            _print(query, result, places)
        print_warnings(result.warnings)
        saved = await _save(backend, gallery, query, result.results, folder, timeline) if folder or timeline else None
    if as_json:
        print_json({**dict(result), "saved": saved} if saved else result)
    elif saved:
        _print_saved(saved)
    for problem in saved.failed if saved else ():
        where = f" ({places[problem.id]})" if problem.id in places else ""
        err.print(printable(f"Not saved: {problem.id}{where}: {problem.error}"))
    return saved


async def _places(settings: Settings, gallery: str, hits: list[Hit]) -> dict[str, str]:
    """Returns the path or URL of each linked video. It reads the store, since a server reveals no paths."""
    from cascade.files.links import path_of
    from cascade.format.record_store import RecordStore
    from cascade.storage.opening import open_store

    records, places = RecordStore(open_store(settings)), {}
    with suppress(NotFoundError):
        generation = await records.current(gallery)
        for video in {hit.video for hit in hits}:
            record = (await records.entry(generation, video)).record
            if record and record.link:
                url = record.link.place
                places[video] = url if is_bucket(url) else str(path_of(url))
    return places


async def _save(
    backend: "Interface",
    gallery: str,
    query: Query,
    hits: list[Hit],
    folder: Path | None,
    timeline: Path | None,
) -> "Saved":
    from serve.export.saving import Saver

    saver = Saver(backend, gallery, hits)
    if folder and hits:
        with progress() as bar:
            task = bar.add_task("Saving clips", total=len(hits))
            await saver.clips(folder.absolute(), lambda: bar.advance(task))
    if timeline:
        await saver.timeline(timeline.absolute(), printable(query.edit or timeline.stem)[:100])
        if (written := saver.saved.timeline) and written != timeline.absolute():
            print_warnings([f"{timeline} exists and was kept; the new timeline is {written}"])
    return saver.saved


def _print_saved(saved: "Saved") -> None:
    files = [*saved.clips.values(), *filter(None, (saved.picture, saved.timeline))]
    out.print(printable("\n  ".join(["\nSaved:", *map(str, files)]) if files else "\nNothing was saved."))


def _row(hit: Hit, place: str | None) -> dict[str, object]:
    return {
        "rank": hit.rank,
        "clip": hit.id,
        "start": clock(hit.start),
        "end": clock(hit.end),
        "similarity": f"{hit.similarity:.3f}",
        "relevance": None if hit.relevance is None else f"{hit.relevance:.3f}",
        "verdict": hit.verdict,
        "copies": _copies(hit.copies),
        "original": place and (place if is_bucket(place) or os.access(place, os.F_OK) else f"{place} (missing)"),
    }


def _copies(clips: list[str]) -> str | None:
    more = f" and {len(clips) - 1} more" if len(clips) > 1 else ""
    return video_of(clips[0]) + more if clips else None


def _print(query: Query, result: SearchResult, places: dict[str, str]) -> None:
    trace = result.trace
    if rows := [_row(hit, places.get(hit.video)) for hit in result.results]:
        columns = [name for name in rows[0] if any(row[name] is not None for row in rows)]
        print_table(columns, ([row[name] for name in columns] for row in rows))
    elif query.offset or query.min_similarity is not None or query.min_relevance is not None:
        out.print("No clip is left after the filter, the thresholds and the offset.")
    else:
        out.print("No clip is left after the filter and masking the source.")
    if result.weak:
        out.print("\nEven the best hit is a weak match. The gallery may not hold what you asked for.")
    out.print(printable(f"\nProfile {trace.profile}, policy {trace.policy}: {describe_route(trace)}"))
    if trace.description:
        out.print(printable(f"Description: {trace.description}"))
    if trace.remote:
        out.print(printable(f"On model servers: {', '.join(map(' '.join, trace.remote.items()))}"))
    if trace.left_out:
        out.print(f"Left out of this profile: {', '.join(trace.left_out)}")
    for degradation in trace.degraded:
        err.print(printable(f"Degraded at {degradation.stage}: {degradation.detail}"))

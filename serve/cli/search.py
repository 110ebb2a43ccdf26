"""`covrage search`."""

import asyncio
import os
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer
from pydantic import ValidationError

from cascade.errors import InputError, NotFoundError, SettingsError, explain
from cascade.format.names import video_of
from cascade.queries import Group, Query
from cascade.results import Hit, SearchResult
from cascade.settings import Settings
from cascade.storage.store import is_bucket
from covrage.export.exporting import prepare
from covrage.export.messages import Exported
from covrage.export.times import clock, read_time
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
    read_json,
)
from serve.cli.export import AppendOption, TimelineOption, export_with_progress, print_exported
from serve.cli.routes import describe_route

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
    said: Annotated[
        str | None, typer.Option(metavar="TEXT", help="Words that are spoken: alone, or to narrow an edit or a source.")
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
    timeline: TimelineOption = None,
    append: AppendOption = False,
    queries: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A table with a query in each row. The options fill its gaps.")
    ] = None,
    out_file: Annotated[
        Path | None, typer.Option("--out", metavar="FILE", help="Write the hits as .csv, .jsonl or .parquet.")
    ] = None,
    every_match: Annotated[
        bool, typer.Option("--all", help="Write every clip that reaches --min-similarity, however many, to --out.")
    ] = False,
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
    if (queries or every_match) and not out_file:
        raise InputError("--queries and --all write a table; name it with --out FILE")
    if out_file and (save or timeline):
        raise InputError("--out does not go with --save or --timeline; give the ids in it to `covrage export`")
    if not queries and video is None and video_id is None and not f"{edit or ''}{said or ''}".strip() and not like:
        raise InputError("give a source (--video FILE or --id ID), an edit, or both; or else --said TEXT or --like ID")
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
            said=said,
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
    if out_file:
        from covrage.batch import Search
        from serve.cli.bulk.results import search_to_table

        search_to_table(settings, gallery, Search(query, video), queries, out_file, every_match, as_json)
        return
    prepare(save, timeline, append)
    saved = asyncio.run(_search(settings, gallery, query, video, save, timeline, append, as_json))
    if saved and saved.failed:
        raise typer.Exit(1)


async def _search(
    settings: Settings,
    gallery: str,
    query: Query,
    video: Path | None,
    folder: Path | None,
    timeline: Path | None,
    append: bool,
    as_json: bool,
) -> Exported | None:
    from serve.cli.backend import open_backend

    async with open_backend(settings) as backend:
        result = await backend.search(query, video, gallery=gallery)
        places = {} if settings.server else await _places(settings, gallery, result.results)
        if not as_json:
            _print(query, result, places)
        print_warnings(result.warnings)
        saved = None
        if folder or timeline:
            options = {"gallery": gallery, "save": folder, "timeline": timeline, "append": append}
            saved = await export_with_progress(backend, result, len(result.results), name=query.edit or "", **options)
    if as_json:
        print_json({**dict(result), "saved": saved} if saved else result)
    elif saved:
        out.print()
    if saved:
        print_exported(saved, places, list_files=not as_json)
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


def _row(hit: Hit, place: str | None) -> dict[str, object]:
    return {
        "rank": hit.rank,
        "clip": hit.id,
        "start": clock(hit.start),
        "end": clock(hit.end),
        "similarity": f"{hit.similarity:.3f}" if hit.ranks or hit.said is None else None,
        "relevance": None if hit.relevance is None else f"{hit.relevance:.3f}",
        "verdict": hit.verdict,
        "said": hit.said,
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
    elif query.said:
        out.print("Those words are not said in any clip that is searched.")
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

"""`covrage search`."""

import asyncio
import json
from pathlib import Path
from typing import Annotated, Any

import typer
from pydantic import ValidationError

from cascade.errors import InputError, SettingsError, explain
from cascade.queries import Query
from cascade.results import SearchResult
from cascade.settings import Settings
from serve.cli.common import (
    ConfigOption,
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
    printable,
)
from serve.cli.routes import describe_route

app = typer.Typer()


@app.command()
def search(
    video: Annotated[Path | None, typer.Option(help="A source clip or still image.")] = None,
    video_id: Annotated[
        str | None, typer.Option("--id", help="A source in the gallery: a clip's or video's id.")
    ] = None,
    edit: Annotated[str | None, typer.Option(help="What should differ; without a source, what to look for.")] = None,
    start: Annotated[float | None, typer.Option(help="Where the source begins, in seconds.")] = None,
    end: Annotated[float | None, typer.Option(help="Where the source ends, in seconds.")] = None,
    top: Annotated[int, typer.Option(help="How many results.")] = 10,
    conditions: Annotated[str | None, typer.Option("--filter", metavar="JSON", help="Conditions on metadata.")] = None,
    deadline_ms: Annotated[
        int | None, typer.Option(help="Answer with the best ranking so far after this long.")
    ] = None,
    policy: PolicyOption = None,
    gallery: GalleryOption = "default",
    as_json: JsonOption = False,
    profile: ProfileOption = None,
    config: ConfigOption = None,
    assignments: SetOption = None,
) -> None:
    """Find the clips that show a source with an edit applied."""
    if video is None and video_id is None and not (edit or "").strip():
        raise InputError("give a source (--video FILE or --id ID), an --edit, or both")
    settings = load_settings(config, assignments, profile, policy)
    if settings.server and settings.gates:
        raise SettingsError("a server uses its own thresholds: set `gates` there, and name a policy here")
    try:
        query = Query(
            edit=edit,
            video_id=video_id,
            start=start,
            end=end,
            top=top,
            filter=_read_filter(conditions),
            policy=settings.policy,
            deadline_ms=deadline_ms,
        )
    except ValidationError as error:
        raise InputError(explain(error)) from None
    result = asyncio.run(_search(settings, gallery, query, video))
    if as_json:
        print_json(result)
    else:
        _print(result)


async def _search(settings: Settings, gallery: str, query: Query, video: Path | None) -> SearchResult:
    from serve.cli.backend import open_backend

    async with open_backend(settings) as backend:
        return await backend.search(query, video, gallery=gallery)


def _read_filter(text: str | None) -> Any:
    try:
        return None if text is None else json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"--filter takes JSON, such as '{{\"year\": 2024}}': {error}") from None


def _print(result: SearchResult) -> None:
    trace = result.trace
    rows = [
        (
            hit.rank,
            hit.id,
            f"{hit.start:.1f}-{hit.end:.1f}",
            f"{hit.similarity:.3f}",
            None if hit.relevance is None else f"{hit.relevance:.3f}",
            hit.verdict,
        )
        for hit in result.results
    ]
    if rows:
        print_table(("rank", "clip", "seconds", "similarity", "relevance", "verdict"), rows)
    else:
        out.print("No clip is left after the filter and masking the source.")
    out.print(printable(f"\nProfile {trace.profile}, policy {trace.policy}: {describe_route(trace)}"))
    if trace.description:
        out.print(printable(f"Description: {trace.description}"))
    if trace.left_out:
        out.print(f"Left out of this profile: {', '.join(trace.left_out)}")
    for degradation in trace.degraded:
        err.print(printable(f"Degraded at {degradation.stage}: {degradation.detail}"))

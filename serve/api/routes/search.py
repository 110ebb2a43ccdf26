"""Search, answered at once or as a stream of rankings."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from fastapi import APIRouter, Request, Response
from fastapi.responses import StreamingResponse
from pydantic import BaseModel, ValidationError
from pydantic_core import from_json

from cascade.common.updates import start_with_updates
from cascade.errors import InputError, explain
from cascade.gallery.searching.query_checks import check_query
from cascade.queries import ID_LISTS, Query
from cascade.results import SearchResult
from covrage.messages import EVENT_STREAM, SearchRequest
from serve.api import openapi
from serve.api.admission import attended, outcome, while_connected
from serve.api.bodies import JSON, MULTIPART, Body, json_object
from serve.api.context import READ, AppContext, Cleanup, Context, Gallery, RawBody
from serve.api.forms import Form
from serve.api.problems import documented, problem_of
from serve.fetching.spool import scratch_file

router = APIRouter(tags=["search"])

QUIET_SECONDS = 15


@router.post(
    "/v1/galleries/{gallery}/search",
    dependencies=[READ],
    response_model=SearchResult,
    responses={**openapi.RANKING_EVENTS, **documented(404, 408, 409, 413, 415, 429)},
    openapi_extra=openapi.SEARCH_BODY,
)
async def search(request: Request, gallery: Gallery, body: RawBody, context: AppContext, cleanup: Cleanup) -> Response:
    """Finds the clips that show a source with an edit applied.

    If a stage after the embedding search fails, the answer is still 200: the order before it, with `trace.degraded`.
    """
    cleanup.enter_context(context.searches.take())
    asked, path, uploaded = await read_search(body, context, cleanup)
    if EVENT_STREAM not in request.headers.get("accept", "").lower():
        result = await while_connected(request, _search(context, gallery, asked, path, uploaded))
        return Response(result.model_dump_json(), media_type=JSON)

    task, rankings = start_with_updates(partial(_search, context, gallery, asked, path, uploaded))
    await cleanup.enter_async_context(attended(request, task))
    # Until there is a ranking, a failure can still have its proper status.
    if (first := await rankings.get()) is None:
        return Response(event("ranking", await outcome(task)), media_type=EVENT_STREAM)
    events = _events(request, first, rankings, task)
    return StreamingResponse(events, media_type=EVENT_STREAM, headers={"X-Accel-Buffering": "no"})


async def read_search(body: Body, context: Context, cleanup: Cleanup) -> tuple[SearchRequest, Path | None, bool]:
    """Returns the request, a path for its source, and whether a file was uploaded. Only a file needs the disk."""
    if body.media_type != MULTIPART:
        asked = await body.json(SearchRequest)
        return asked, None if asked.video_url is None else cleanup.enter_context(scratch_file()), False
    path = cleanup.enter_context(scratch_file())
    form = await body.form(path, context.settings.limits.size("query_bytes"), SearchRequest.model_fields)
    return await asyncio.to_thread(_request_in, form), path, form.has_video


def _request_in(form: Form) -> SearchRequest:
    fields: dict[str, Any] = form.fields()
    if "filter" in fields:
        fields["filter"] = json_object("filter", fields["filter"])
    for name in fields.keys() & ID_LISTS:
        fields[name] = _ids(fields[name])
    try:
        return SearchRequest.model_validate(fields)
    except ValidationError as error:
        raise InputError(explain(error)) from None


def _ids(text: str) -> list[Any]:
    """A form's field holds a JSON array of ids, or a single id."""
    with suppress(ValueError):
        if isinstance(ids := from_json(text), list):
            return ids
    return [text]


async def _search(
    context: Context,
    gallery: str,
    asked: SearchRequest,
    path: Path | None,
    uploaded: bool,
    on_ranking: Callable[[SearchResult], None] | None = None,
) -> SearchResult:
    query, video = await query_and_source(context, asked, path, uploaded)
    return await context.library.search(query, video, gallery=gallery, on_ranking=on_ranking)


async def query_and_source(
    context: Context, asked: SearchRequest, path: Path | None, uploaded: bool
) -> tuple[Query, Path | None]:
    """Checks the request, and fetches its source to `path` if it has a URL."""
    fetches = asked.video_url is not None
    if uploaded + fetches + (asked.video_id is not None) > 1:
        raise InputError("give only one source: video_id, video_url or an uploaded video")
    query = Query.model_construct(**{name: value for name, value in asked if name in Query.model_fields})
    await check_query(query, context.settings.limits, has_file=uploaded or fetches)
    if path and asked.video_url is not None:
        await context.fetcher.download(asked.video_url, path, context.settings.limits.size("query_bytes"))
    return query, path if uploaded or fetches else None


async def _events(
    request: Request,
    first: SearchResult,
    rankings: asyncio.Queue[SearchResult | None],
    task: asyncio.Task[SearchResult],
) -> AsyncIterator[str]:
    yield event("ranking", first)
    while True:
        try:
            ranking = await asyncio.wait_for(rankings.get(), QUIET_SECONDS)
        except TimeoutError:
            # Proxies drop a silent connection, and a model may think for minutes.
            yield ": working\n\n"
            continue
        if ranking is None:
            break
        yield event("ranking", ranking)
    if task.cancelled():
        return
    try:
        yield event("ranking", task.result())
    except Exception as error:
        yield event("error", problem_of(error, request.scope))


def event(name: str, data: BaseModel) -> str:
    # The data is ASCII, because many clients also break lines at U+0085 and U+2028.
    return f"event: {name}\ndata: {data.model_dump_json(ensure_ascii=True)}\n\n"

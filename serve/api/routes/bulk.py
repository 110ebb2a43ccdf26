"""Answers that are sent as they are made: many searches, every match, and a gallery's vectors."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import ExitStack, aclosing, suppress
from typing import TypeVar

from fastapi import APIRouter, Request
from fastapi.responses import StreamingResponse
from pydantic import JsonValue, ValidationError
from pydantic_core import to_json

from cascade.common.tasks import start
from cascade.errors import InputError, OverloadedError, explain
from cascade.gallery.searching.matches import check_matches
from cascade.results import SearchResult
from covrage.batch import Outcome, outcomes
from covrage.messages import EVENT_STREAM, PARQUET, SearchesRequest, SearchRequest
from serve.api import openapi
from serve.api.admission import while_connected
from serve.api.context import READ, AppContext, Caller, Cleanup, Gallery, RawBody
from serve.api.problems import documented, problem_of
from serve.api.routes.search import QUIET_SECONDS, event, query_and_source, read_search
from serve.fetching.spool import scratch_file

T = TypeVar("T")

router = APIRouter(tags=["search"], dependencies=[READ])

_SEARCHES_AT_ONCE = 8
_UNBUFFERED = {"X-Accel-Buffering": "no"}


@router.post(
    "/v1/galleries/{gallery}/searches",
    response_class=StreamingResponse,
    responses={**openapi.OUTCOME_EVENTS, **documented(404, 408, 409, 413, 415)},
    openapi_extra=openapi.SEARCHES_BODY,
)
async def search_many(
    request: Request, gallery: Gallery, body: RawBody, context: AppContext, caller: Caller, cleanup: Cleanup
) -> StreamingResponse:
    """Runs up to 1,000 searches, several at once, and sends an event for each, in order. A bad one fails alone.

    Each search counts against the key's rate, and waits for it.
    """
    cleanup.enter_context(context.searches.take())
    asked = await body.json(SearchesRequest)
    await context.library.gallery(gallery)
    at_once = 1
    with suppress(OverloadedError):
        while at_once < min(_SEARCHES_AT_ONCE, len(asked.queries)):
            cleanup.enter_context(context.searches.take())
            at_once += 1

    async def search(numbered: tuple[int, JsonValue]) -> SearchResult:
        number, fields = numbered
        # The request itself has paid for the first search.
        if number and caller.rate:
            caller.rate.spend()
        one = _request_of(fields)
        with ExitStack() as files:
            path = None if one.video_url is None else files.enter_context(scratch_file())
            query, video = await query_and_source(context, one, path, uploaded=False)
            return await context.library.search(query, video, gallery=gallery)

    answers = await cleanup.enter_async_context(aclosing(outcomes(search, enumerate(asked.queries), at_once)))
    return await _event_stream(request, answers, cleanup)


@router.post(
    "/v1/galleries/{gallery}/matches",
    response_class=StreamingResponse,
    responses={**openapi.MATCH_EVENTS, **documented(404, 408, 409, 413, 415)},
    openapi_extra=openapi.MATCHES_BODY,
)
async def matches(
    request: Request, gallery: Gallery, body: RawBody, context: AppContext, cleanup: Cleanup
) -> StreamingResponse:
    """Sends every clip whose similarity is at least `min_similarity`, best first. No later stage runs."""
    cleanup.enter_context(context.searches.take())
    asked, path, uploaded = await read_search(body, context, cleanup)
    check_matches(asked)
    query, video = await while_connected(request, query_and_source(context, asked, path, uploaded))
    pages = context.library.engine.matches(query, video, gallery=gallery)
    return await _event_stream(request, await _begun(request, pages, cleanup), cleanup)


@router.get(
    "/v1/galleries/{gallery}/vectors",
    response_class=StreamingResponse,
    responses={**openapi.VECTORS, **documented(404, 409)},
)
async def vectors(request: Request, gallery: Gallery, context: AppContext, cleanup: Cleanup) -> StreamingResponse:
    """Sends a Parquet file with a row for each clip: `id`, `video`, `start`, `end` and `vector`.

    A failure after the first byte cuts the file short, so that it has no footer and cannot be read.
    """
    cleanup.enter_context(context.searches.take())
    pieces = await _begun(request, context.library.engine.vectors(gallery), cleanup)
    headers = {"Content-Disposition": 'attachment; filename="vectors.parquet"', **_UNBUFFERED}
    return StreamingResponse(pieces, media_type=PARQUET, headers=headers)


def _request_of(fields: JsonValue) -> SearchRequest:
    try:
        return SearchRequest.model_validate_json(to_json(fields), strict=True)
    except ValidationError as error:
        raise InputError(explain(error)) from None


async def _begun(request: Request, items: AsyncGenerator[T], cleanup: Cleanup) -> AsyncIterator[T]:
    """Waits for the first item before the response begins, so that an early failure has its proper status."""
    await cleanup.enter_async_context(aclosing(items))
    waiting = [await while_connected(request, anext(items))]

    async def all_items() -> AsyncIterator[T]:
        yield waiting.pop()
        async for item in items:
            yield item

    return all_items()


async def _event_stream(request: Request, answers: AsyncIterator[Outcome], cleanup: Cleanup) -> StreamingResponse:
    # With room for one event, the work goes only as fast as the caller reads.
    ready: asyncio.Queue[str | None] = asyncio.Queue(1)

    def failure(error: Exception) -> str:
        return event("error", problem_of(error, request.scope))

    async def make_events() -> None:
        try:
            async for answer in answers:
                await ready.put(failure(answer) if isinstance(answer, Exception) else event("ranking", answer))
        except Exception as error:
            await ready.put(failure(error))
        await ready.put(None)

    async def events() -> AsyncIterator[str]:
        while True:
            try:
                async with asyncio.timeout(QUIET_SECONDS):
                    text = await ready.get()
            except TimeoutError:
                # Proxies drop a silent connection.
                text = ": working\n\n"
            if text is None:
                return
            yield text

    making = start(make_events())
    cleanup.push_async_callback(asyncio.wait, [making])
    cleanup.callback(making.cancel)
    return StreamingResponse(events(), media_type=EVENT_STREAM, headers=_UNBUFFERED)

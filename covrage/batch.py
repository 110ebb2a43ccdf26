"""Runs many searches at once, so that they share the models' batches and threads, and answers them in order."""

import asyncio
import logging
import math
import random
import time
from collections import deque
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, cast

from cascade.errors import CovrageError, InputError, OverloadedError
from cascade.queries import Query
from cascade.results import SearchResult
from covrage.arguments import KINDS, QueryFields, WrongTypeError, query_of, require

T = TypeVar("T")
log = logging.getLogger(__name__)

Asked = Query | str | Mapping[str, Any]
"""An edit, a `Query`, or a dict of the keywords of `search`."""
Outcome = SearchResult | CovrageError

# A slow search holds back its successors' answers. They go on until this many for each running one are waiting.
_AHEAD = 8
_PATIENCE_SECONDS, _RETRY_SECONDS = 90, 0.5


class Search(NamedTuple):
    query: Query
    video: Path | str | None = None
    video_url: str | None = None

    @classmethod
    def of(cls, asked: Asked) -> "Search":
        require("a query", asked, (str, Query, Mapping), "the edit's text, a Query or a dict")
        if not isinstance(asked, Mapping):
            return cls(query_of(asked, {}))
        fields = {str(name): value for name, value in asked.items() if not _is_empty_cell(value)}
        video, video_url = fields.pop("video", None), fields.pop("video_url", None)
        require("video", video, *KINDS["video"])
        require("video_url", video_url, *KINDS["video_url"])
        return cls(query_of(None, cast(QueryFields, fields)), video, video_url)


def listed_queries(queries: Any) -> list[Asked]:
    """Returns the queries as a list. A data frame gives a dict for each row."""
    if hasattr(queries, "columns") and hasattr(queries, "to_dict"):
        return list(queries.to_dict("records"))
    # These can be iterated too, but their letters, keys or fields are not queries.
    if isinstance(queries, str | bytes | PathLike | Mapping | Query):
        raise WrongTypeError(f"search_many(): queries must be a list, not {type(queries).__name__}")
    return list(queries)


async def outcomes(
    search: Callable[[T], Awaitable[SearchResult]], queries: Iterable[T], concurrency: int
) -> AsyncGenerator[Outcome]:
    """Yields each query's result or error, in order. Closing this stops the work.

    A search that is refused for lack of room is tried again, for as long as some searches are being answered.
    """
    if concurrency < 1:
        raise InputError("concurrency must be 1 or more")
    room, started = asyncio.Semaphore(concurrency), deque[asyncio.Task[Outcome]]()
    last_answer = time.monotonic()

    async def outcome(query: T) -> Outcome:
        nonlocal last_answer
        async with room:
            while True:
                try:
                    result = await search(query)
                except CovrageError as error:
                    if not isinstance(error, OverloadedError) or time.monotonic() - last_answer > _PATIENCE_SECONDS:
                        # A traceback would keep alive all that the failed search held.
                        return error.with_traceback(None)
                    await asyncio.sleep(_RETRY_SECONDS * random.uniform(1, 2))
                except Exception as error:
                    log.exception("a search failed unexpectedly")
                    return CovrageError(f"the search failed with an unexpected {type(error).__name__}; see the log")
                else:
                    last_answer = time.monotonic()
                    return result

    try:
        for query in queries:
            started.append(asyncio.create_task(outcome(query)))
            if len(started) >= _AHEAD * concurrency:
                yield await started.popleft()
        while started:
            yield await started.popleft()
    finally:
        for task in started:
            task.cancel()
        await asyncio.gather(*started, return_exceptions=True)


def _is_empty_cell(value: object) -> bool:
    return value is None or (isinstance(value, float) and math.isnan(value))

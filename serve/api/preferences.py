"""The `Prefer` header of RFC 7240, by which a caller says how long it will wait for a job."""

import asyncio
import re
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Annotated, TypeVar

from fastapi import Header, Request

from cascade.errors import OverloadedError
from cascade.jobs.messages import ImportStatus, JobStatus
from serve.api.admission import Slots, while_connected

Status = TypeVar("Status", ImportStatus, JobStatus)

MOST_WAITS, MOST_SECONDS = 64, 600
Wait = Annotated[str | None, Header(description="`wait=N`: answer at the job's end, or after N seconds.")]
"""Declares the header for the API's reference. `status_after_wait` reads it, as it may come on several lines."""

_AT_ONCE = re.compile(r"(^|,)\s*respond-async\s*($|[,;])", re.IGNORECASE)
_WAIT = re.compile(r'(?:^|,)\s*wait\s*=\s*"?([0-9]{1,18})"?\s*(?:$|[,;])', re.IGNORECASE)


def wants_no_wait(prefer: str | None) -> bool:
    return _AT_ONCE.search(prefer or "") is not None


async def status_after_wait(request: Request, waits: Slots, read: Callable[[], Awaitable[Status]]) -> Status:
    """Returns a job's status, once it has ended if the caller asks to wait and not too many others are waiting."""
    if asked := _WAIT.search(",".join(request.headers.getlist("prefer"))):
        with suppress(OverloadedError), waits.take():
            return await while_connected(request, _until_finished(read, min(int(asked[1]), MOST_SECONDS)))
    return await read()


async def _until_finished(read: Callable[[], Awaitable[Status]], seconds: int) -> Status:
    end, pause = time.monotonic() + seconds, 0.02
    while not (status := await read()).finished and (left := end - time.monotonic()) > 0:
        await asyncio.sleep(min(left, pause := min(pause * 1.5, 1)))
    return status

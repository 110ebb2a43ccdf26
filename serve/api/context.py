"""What the routes are given, and who may call them."""

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack
from dataclasses import dataclass
from typing import Annotated

from fastapi import Depends, Path, Request
from fastapi.security import APIKeyCookie, HTTPAuthorizationCredentials, HTTPBearer

from cascade.errors import ForbiddenError
from cascade.format.names import check_gallery
from cascade.jobs.imports import Imports
from cascade.settings import Settings
from covrage.messages import Scope
from serve.api.backend import Backend
from serve.api.bodies import Body
from serve.api.keys import COOKIE, Keys
from serve.api.work import Slots
from serve.fetching.fetcher import Fetcher

AskText = Callable[[], Awaitable[str]]

_bearer = HTTPBearer(auto_error=False, scheme_name="key", description="A read key or a write key.")
_cookie = APIKeyCookie(name=COOKIE, auto_error=False, scheme_name="cookie", description="From `POST /v1/session`.")


@dataclass(frozen=True)
class Context:
    settings: Settings
    backend: Backend
    fetcher: Fetcher
    imports: Imports
    keys: Keys
    searches: Slots
    uploads: Slots
    cuts: Slots
    metrics: AskText | None
    policy: AskText | None


# These are all async because FastAPI would hand a plain function to a thread.
async def _context(request: Request) -> Context:
    context: Context = request.app.state.context
    return context


Given = Annotated[Context, Depends(_context)]


async def _key(credentials: Annotated[HTTPAuthorizationCredentials | None, Depends(_bearer)]) -> str | None:
    return credentials.credentials if credentials else None


Key = Annotated[str | None, Depends(_key)]


async def may_read(given: Given, key: Key) -> Scope:
    return given.keys.scope_of(key)


async def may_write(given: Given, key: Key) -> None:
    if given.keys.scope_of(key) != "write":
        raise ForbiddenError("this API key may only read; use a write key")


async def may_look(given: Given, key: Key, cookie: Annotated[str | None, Depends(_cookie)]) -> None:
    if key is not None or not given.keys.accepts_cookie(cookie):
        given.keys.scope_of(key)


async def _gallery(gallery: Annotated[str, Path(description="The gallery's name.", examples=["default"])]) -> str:
    check_gallery(gallery)
    return gallery


async def _body(request: Request, given: Given) -> Body:
    return Body(request, given.settings.api.idle_seconds)


async def _held() -> AsyncIterator[AsyncExitStack]:
    async with AsyncExitStack() as stack:
        yield stack


READ, WRITE, LOOK = Depends(may_read), Depends(may_write), Depends(may_look)
Gallery = Annotated[str, Depends(_gallery)]
Unread = Annotated[Body, Depends(_body)]
Held = Annotated[AsyncExitStack, Depends(_held)]
"""What is put here is released after the last byte of the response."""

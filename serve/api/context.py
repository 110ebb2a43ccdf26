"""What the routes are given, and who may call them."""

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass
from typing import Annotated

from fastapi import Depends, Path, Request
from fastapi.security import APIKeyCookie, APIKeyQuery, HTTPAuthorizationCredentials, HTTPBearer

from cascade.errors import ForbiddenError, NotFoundError
from cascade.format.names import check_gallery, video_of
from cascade.settings import Settings
from covrage.local import Local
from serve.api.admission import Slots
from serve.api.bodies import Body
from serve.api.keys import ANY_MEDIA, COOKIE, Grant, Keys, Rate
from serve.api.signed_links import SIGNATURE, SignedLink, verify
from serve.fetching.fetcher import Fetcher

AskText = Callable[[], Awaitable[str]]

_IMPORT, _JOB = "/v1/imports/{id}", "/v1/galleries/{gallery}/jobs/{id}"

_bearer = HTTPBearer(auto_error=False, scheme_name="key", description="A read key or a write key.")
_cookie = APIKeyCookie(name=COOKIE, auto_error=False, scheme_name="cookie", description="From `POST /v1/session`.")
_signature = APIKeyQuery(name=SIGNATURE, auto_error=False, scheme_name="link", description="From the `links` route.")


@dataclass(frozen=True)
class Context:
    settings: Settings
    library: Local
    fetcher: Fetcher
    keys: Keys
    searches: Slots
    uploads: Slots
    cuts: Slots
    link_cuts: Slots
    """The share of `cuts` that links may take."""
    waits: Slots
    """Status requests that are held until their job ends."""
    metrics: AskText | None
    policy: AskText | None


# These are all async because FastAPI would hand a plain function to a thread.
async def _context(request: Request) -> Context:
    context: Context = request.app.state.context
    return context


AppContext = Annotated[Context, Depends(_context)]


async def _key(credentials: Annotated[HTTPAuthorizationCredentials | None, Depends(_bearer)]) -> str | None:
    return credentials.credentials if credentials else None


Key = Annotated[str | None, Depends(_key)]


async def _caller(request: Request, context: AppContext, key: Key) -> Grant:
    grant = context.keys.grant_of(key)
    return _admit(request, grant, grant.rate)


Caller = Annotated[Grant, Depends(_caller)]
"""Accepts any valid key. A route that checks nothing more must itself hide the galleries that the key lacks."""


async def may_read(request: Request, context: AppContext, caller: Caller) -> None:
    route, gallery = request.scope["route"].path, request.path_params.get("gallery")
    if route != _IMPORT:
        _require_gallery(request, caller)
    if caller.is_gallery_scoped and route in (_IMPORT, _JOB):
        await _require_own_job(context, caller, gallery, request.path_params["id"])


async def may_write(request: Request, context: AppContext, caller: Caller) -> None:
    request.scope["writes"] = True
    if caller.scope != "write":
        raise ForbiddenError("this API key may only read; use a write key")
    await may_read(request, context, caller)


async def may_look(
    request: Request,
    context: AppContext,
    key: Key,
    cookie: Annotated[str | None, Depends(_cookie)],
    signature: Annotated[str | None, Depends(_signature)],
) -> AsyncIterator[None]:
    api, route = context.settings.api, request.scope["route"].path.rpartition("/")[2]
    gallery, link = request.path_params["gallery"], None
    if signature and api.has_keys:
        link = verify(context.keys, gallery, route, request.query_params.multi_items())
        grant, rate = link.grant, link.grant.link_rate
    else:
        grant = (key is None and context.keys.signer_of(cookie, ANY_MEDIA)) or context.keys.grant_of(key)
        rate = grant.rate
    # One page of results is dozens of thumbnails, and a player asks for many ranges.
    _require_gallery(request, _admit(request, grant, None if route in ("thumbnail", "media") else rate))
    # An <img> sends no Origin, and a server without keys has nothing to sign with.
    referrer = request.headers.get("referer", "")
    invited = bool(signature) if api.has_keys else any(referrer.startswith(f"{origin}/") for origin in api.origins)
    request.scope["embeddable"], request.scope["by_link"] = invited, link is not None
    await _require_same_content(request, context, link)
    yield
    # The video may have been replaced while the route prepared its answer, which has not been sent yet.
    await _require_same_content(request, context, link)


async def _require_same_content(request: Request, context: Context, link: SignedLink | None) -> None:
    if link and link.content:
        video = video_of(request.query_params["id"])
        hashes = await context.library.engine.hashes([video], gallery=request.path_params["gallery"])
        if not hashes.get(video, "").startswith(link.content):
            raise NotFoundError("the video that this link was made for has been replaced or removed")


def _admit(request: Request, grant: Grant, rate: Rate | None) -> Grant:
    request.scope["gallery_scoped"], request.scope["key_name"] = grant.is_gallery_scoped, grant.name
    if rate:
        rate.spend()
    return grant


def _require_gallery(request: Request, grant: Grant) -> None:
    """Refuses a key for other galleries before any lookup, so the answer does not reveal whether a gallery exists."""
    gallery = request.path_params.get("gallery")
    if grant.is_gallery_scoped and (gallery is None or not grant.covers(gallery)):
        raise ForbiddenError(f"this API key is only for the galleries {', '.join(grant.galleries)}")


async def _require_own_job(context: Context, grant: Grant, gallery: str | None, name: str) -> None:
    """Another gallery's job is answered as if it did not exist."""
    library = context.library
    with suppress(NotFoundError):
        job = await (library.job(name, gallery=gallery) if gallery else library.import_status(name))
        if grant.covers(job.gallery):
            return
    raise NotFoundError(f"there is no such import or other job as {name[:80]!r}")


async def _gallery(
    gallery: Annotated[
        str, Path(description="The gallery's name.", openapi_examples={"default": {"value": "default"}})
    ],
) -> str:
    check_gallery(gallery)
    return gallery


async def _body(request: Request, context: AppContext) -> Body:
    return Body(request, context.settings.api.idle_seconds)


async def _cleanup() -> AsyncIterator[AsyncExitStack]:
    async with AsyncExitStack() as stack:
        yield stack


READ, WRITE, LOOK = Depends(may_read), Depends(may_write), Depends(may_look, scope="function")
Gallery = Annotated[str, Depends(_gallery)]
RawBody = Annotated[Body, Depends(_body)]
Cleanup = Annotated[AsyncExitStack, Depends(_cleanup)]
"""What is put here is released after the last byte of the response."""

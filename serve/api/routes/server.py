"""About the server itself: what it offers, a browser's session, probes and metrics."""

import asyncio
import logging
from http import HTTPStatus
from importlib.metadata import version

from fastapi import APIRouter, Request, Response
from fastapi.responses import PlainTextResponse

from cascade.errors import NotFoundError, UnavailableError
from covrage.messages import Health, ServerInfo, Session
from serve.api.context import READ, AppContext, Caller, Key
from serve.api.keys import COOKIE, COOKIE_SECONDS, cookie_for
from serve.api.problems import documented

log = logging.getLogger(__name__)

VERSION = version("covrage")
_READY_SECONDS = 20

router = APIRouter(tags=["server"])
unguarded = APIRouter(tags=["server"])


@router.get("/v1/info")
async def get_info(context: AppContext, caller: Caller) -> ServerInfo:
    """The profile, the limits and what the caller may do. 401 tells a page to ask for a key."""
    settings = context.settings
    policy = await context.policy() if context.policy else settings.policy_named().name
    api, scope = settings.api, caller.scope
    return ServerInfo.of(settings, policy=policy, needs_key=api.has_keys, scope=scope, fetches=bool(api.fetch_from))


@router.post("/v1/session")
async def open_session(request: Request, response: Response, context: AppContext, key: Key, _: Caller) -> Session:
    """Sets a cookie that is good for thumbnails and media only, as `<img>` and `<video>` cannot send a key."""
    if key is not None and context.settings.api.has_keys:
        # The origin still says https where a proxy has ended TLS.
        secure = request.scope["scheme"] == "https" or request.headers.get("origin", "").startswith("https:")
        # With no path, the browser scopes it to this route's folder, under whatever prefix a proxy adds.
        cookie = cookie_for(key)
        response.set_cookie(COOKIE, cookie, COOKIE_SECONDS, path=None, secure=secure, httponly=True, samesite="strict")
    return Session(seconds=COOKIE_SECONDS)


@unguarded.delete("/v1/session", status_code=HTTPStatus.NO_CONTENT)
async def close_session(response: Response) -> None:
    """Has the browser forget the cookie."""
    response.set_cookie(COOKIE, "", 0, path=None, httponly=True, samesite="strict")


@router.get("/metrics", dependencies=[READ], response_class=PlainTextResponse, responses=documented(404))
async def get_metrics(context: AppContext) -> str:
    """Metrics in the Prometheus text format."""
    if context.metrics is None:
        raise NotFoundError("this server collects no metrics")
    return await context.metrics()


@unguarded.get("/healthz")
async def check_alive() -> Health:
    """The API is running, whatever the state of the models and storage."""
    return Health()


@unguarded.get("/readyz", responses=documented(503))
async def check_ready(context: AppContext) -> Health:
    """A search would work: the embedder, Milvus and the store answer."""
    try:
        async with asyncio.timeout(_READY_SECONDS):
            await context.library.check()
    except Exception as error:
        cause = str(error) or f"no answer within {_READY_SECONDS} s"
        log.warning("not ready: %s", cause)
        # The cause can name hosts and buckets, and this route takes no key.
        detail = "not ready; the server's log says why" if context.settings.api.has_keys else f"not ready: {cause}"
        raise UnavailableError(detail) from None
    return Health()

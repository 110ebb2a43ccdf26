"""What every request passes first: its id, the checks of size, Host and Origin, and the headers for browsers."""

import ipaddress
import re
import uuid
from http import HTTPStatus
from urllib.parse import unquote_to_bytes, urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from cascade.common.urls import is_loopback
from cascade.errors import ForbiddenError, InputError
from cascade.settings.api import Api
from serve.api.keys import COOKIE
from serve.api.problems import respond
from serve.logs import REQUEST_ID

_URL_BYTES, _PARAMETERS = 60_000, 100
_HEADER_BYTES, _HEADERS = 60_000, 200

# Unless a route says otherwise, a browser may not run, frame, embed elsewhere, reinterpret or keep an answer.
_DEFAULT_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; frame-ancestors 'none'; sandbox",
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


class RequestGuard:
    def __init__(self, app: ASGIApp, api: Api) -> None:
        self._app = app
        self._api = api
        self._hosts = {host.lower() for host in api.hosts}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        headers = Headers(scope=scope)
        given = headers.get("x-request-id", "")
        scope["request_id"] = given if re.fullmatch(r"[!-~]{1,128}", given) else uuid.uuid4().hex
        REQUEST_ID.set(scope["request_id"])
        # An id that came with the request is not echoed, because the proxy that made it adds it to the response.
        added = {**_DEFAULT_HEADERS, **({} if scope["request_id"] == given else {"X-Request-ID": scope["request_id"]})}
        started = False

        async def send_with_headers(message: Message) -> None:
            nonlocal started
            if message["type"] == "http.response.start":
                started, outgoing = True, MutableHeaders(scope=message)
                if scope.get("embeddable"):
                    outgoing["Cross-Origin-Resource-Policy"] = "cross-origin"
                for name, value in added.items():
                    outgoing.setdefault(name, value)
            await send(message)

        try:
            _check_size(scope)
            _check_encoding(scope)
            if "cookie" in headers:
                _keep_own_cookie(scope, headers)
            if not self._api.has_keys:
                self._check_caller(headers)
            await self._app(scope, receive, send_with_headers)
        except Exception as error:
            if started:
                raise
            await respond(error, scope)(scope, receive, send_with_headers)

    def _check_caller(self, headers: Headers) -> None:
        """Without keys, any web page could otherwise call the API, directly or by pointing its own name here."""
        host, origin = headers.get("host", "").lower(), headers.get("origin")
        name = _host_name(f"//{host}")
        by_address = self._api.allow_unauthenticated and _is_address(name)
        if not (is_loopback(name) or by_address or name in self._hosts):
            raise ForbiddenError(f"this server has no keys, and api.hosts does not name the host {host!r}")
        if origin is not None and origin.lower().partition("://")[2] != host and origin not in self._api.origins:
            raise ForbiddenError(f"this server has no keys, and api.origins does not name the origin {origin!r}")


def _check_size(scope: Scope) -> None:
    query, headers = scope["query_string"], scope["headers"]
    if len(scope.get("raw_path") or b"") + len(query) > _URL_BYTES or query.count(b"&") >= _PARAMETERS:
        limit = f"{_URL_BYTES:,} bytes and {_PARAMETERS} parameters"
        raise HTTPException(HTTPStatus.REQUEST_URI_TOO_LONG, f"the URL is over the limit of {limit}")
    if len(headers) > _HEADERS or sum(len(name) + len(value) for name, value in headers) > _HEADER_BYTES:
        limit = f"{_HEADER_BYTES:,} bytes and {_HEADERS} lines"
        raise HTTPException(HTTPStatus.REQUEST_HEADER_FIELDS_TOO_LARGE, f"the headers are over the limit of {limit}")


def _keep_own_cookie(scope: Scope, headers: Headers) -> None:
    """FastAPI parses all the cookies of every request, which takes quadratic time before Python 3.11.10."""
    own = re.search(rf"(?:^|;) ?({COOKIE}=[0-9a-f.]{{1,100}}) ?(?:$|;)", ";".join(headers.getlist("cookie")))
    MutableHeaders(scope=scope)["cookie"] = own[1] if own else ""


def _check_encoding(scope: Scope) -> None:
    """Bytes that are not UTF-8 would all be read as U+FFFD, and so name a video that the caller did not mean."""
    try:
        unquote_to_bytes((scope.get("raw_path") or b"") + b"?" + scope["query_string"]).decode()
    except UnicodeDecodeError:
        raise InputError("the URL must be percent-encoded UTF-8") from None


def _host_name(url: str) -> str:
    try:
        parts = urlsplit(url)
    except ValueError:
        return ""
    return "" if "@" in parts.netloc else parts.hostname or ""


def _is_address(name: str) -> bool:
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return False
    return True

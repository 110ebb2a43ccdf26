"""Every failure leaves as a problem document."""

import logging
from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.routing import Match
from starlette.types import Scope

from cascade.errors import CovrageError, InputError, StorageError
from covrage.problems import MEDIA_TYPE, ProblemDetails

log = logging.getLogger(__name__)

_HEADERS: dict[int, dict[str, str]] = {
    HTTPStatus.UNAUTHORIZED: {"WWW-Authenticate": "Bearer"},
    HTTPStatus.TOO_MANY_REQUESTS: {"Retry-After": "1"},
    HTTPStatus.SERVICE_UNAVAILABLE: {"Retry-After": "5"},
}
_MEANINGS = {
    401: "The key is missing or unknown.",
    403: "The key's scope or galleries, the Host or Origin header, or the allow-list does not permit this.",
    404: "There is no such gallery, video, clip or import.",
    408: "The deadline passed before there was a ranking, or the upload stalled.",
    409: "The request is at odds with what is stored.",
    413: "The body or the video is larger than the limit.",
    415: "The body's media type is not one of those listed.",
    416: "The range begins after the end.",
    422: "The input cannot be used, or is over a limit.",
    429: "Too much is in progress, or the key is over its rate. Try again after Retry-After.",
    503: "The embedder, Milvus or the store is not working. Try again after Retry-After.",
}
_CLIENT_CLOSED_REQUEST = 499


def documented(*statuses: int) -> dict[int | str, dict[str, Any]]:
    """The OpenAPI responses for these statuses."""
    return {
        status: {
            "description": _MEANINGS[status],
            "content": {MEDIA_TYPE: {"schema": {"$ref": "#/components/schemas/ProblemDetails"}}},
            "headers": {name: {"required": True, "schema": {"type": "string"}} for name in _HEADERS.get(status, {})},
        }
        for status in statuses
    }


def problem_of(error: Exception, scope: Scope) -> ProblemDetails:
    if isinstance(error, RequestValidationError):
        error = InputError("; ".join(f"{found['loc'][-1]}: {found['msg']}" for found in error.errors()))
    if isinstance(error, StorageError) and scope.get("gallery_scoped"):
        # The store and Milvus hold every gallery, and their errors can name any.
        log.warning("request %s failed: %s", scope["request_id"], error)
        error = StorageError(f"Milvus or the store failed; the server's log has request {scope['request_id']}")
    if isinstance(error, HTTPException):
        problem = ProblemDetails(
            title=HTTPStatus(error.status_code).phrase, status=error.status_code, detail=error.detail
        )
    elif isinstance(error, CovrageError):
        problem = ProblemDetails.of(error)
    else:
        log.error("request %s failed", scope["request_id"], exc_info=error)
        problem = ProblemDetails.of(CovrageError(f"the server failed; its log has request {scope['request_id']}"))
    problem.request_id = scope["request_id"]
    return problem


def respond(error: Exception, scope: Scope) -> Response:
    problem = problem_of(error, scope)
    headers = {**_HEADERS.get(problem.status, {}), **(getattr(error, "headers", None) or {})}
    return Response(problem.model_dump_json(), problem.status, headers, MEDIA_TYPE)


def handle_errors(app: FastAPI) -> None:
    async def answer(request: Request, error: Exception) -> Response:
        if isinstance(error, ClientDisconnect):
            return Response(status_code=_CLIENT_CLOSED_REQUEST)
        response = respond(error, request.scope)
        if response.status_code == HTTPStatus.METHOD_NOT_ALLOWED:
            # Starlette names only the methods of the first route with this path.
            routes = [route for route in app.routes if route.matches(request.scope)[0] != Match.NONE]
            methods = {method for route in routes for method in getattr(route, "methods", ())}
            response.headers["Allow"] = ", ".join(sorted(methods))
        return response

    for kind in (CovrageError, HTTPException, RequestValidationError, ClientDisconnect):
        app.add_exception_handler(kind, answer)

"""Errors as RFC 9457 problem documents, and back again."""

from http import HTTPStatus
from typing import Self

from pydantic import ConfigDict

from cascade import errors
from cascade.common.escaping import escaped
from cascade.results import Answer

MEDIA_TYPE = "application/problem+json"
_URN = "urn:covrage:problem:"

# The first class with a status also stands for a problem that has that status and no known type.
TABLE: dict[type[errors.CovrageError], tuple[HTTPStatus, str]] = {
    errors.AuthenticationError: (HTTPStatus.UNAUTHORIZED, "authentication"),
    errors.ForbiddenError: (HTTPStatus.FORBIDDEN, "forbidden"),
    errors.NotFoundError: (HTTPStatus.NOT_FOUND, "not-found"),
    # The caller chose the deadline, so missing it is not counted among the server's failures.
    errors.DeadlineError: (HTTPStatus.REQUEST_TIMEOUT, "deadline"),
    errors.ConflictError: (HTTPStatus.CONFLICT, "conflict"),
    errors.InputError: (HTTPStatus.UNPROCESSABLE_ENTITY, "input"),
    errors.SettingsError: (HTTPStatus.UNPROCESSABLE_ENTITY, "settings"),
    errors.VideoError: (HTTPStatus.UNPROCESSABLE_ENTITY, "video"),
    errors.LimitError: (HTTPStatus.UNPROCESSABLE_ENTITY, "limit"),
    errors.OverloadedError: (HTTPStatus.TOO_MANY_REQUESTS, "overloaded"),
    errors.CovrageError: (HTTPStatus.INTERNAL_SERVER_ERROR, "internal"),
    errors.UnavailableError: (HTTPStatus.SERVICE_UNAVAILABLE, "unavailable"),
    errors.StorageError: (HTTPStatus.SERVICE_UNAVAILABLE, "storage"),
    errors.ModelError: (HTTPStatus.SERVICE_UNAVAILABLE, "model"),
    errors.TransientModelError: (HTTPStatus.SERVICE_UNAVAILABLE, "model-transient"),
}
# Kinds that share a `type`, and that a program may still want to tell apart.
CODES: dict[str, type[errors.CovrageError]] = {
    "id-taken": errors.IdTakenError,
    "other-settings": errors.OtherSettingsError,
    "decoder-killed": errors.DecoderKilledError,
    "damaged": errors.DamageError,
}
_BY_TYPE = {_URN + name: kind for kind, (_, name) in TABLE.items()}
_BY_STATUS: dict[int, type[errors.CovrageError]] = {
    **{status: kind for kind, (status, _) in reversed(TABLE.items())},
    HTTPStatus.REQUEST_ENTITY_TOO_LARGE: errors.LimitError,
    HTTPStatus.BAD_GATEWAY: errors.UnavailableError,
    HTTPStatus.GATEWAY_TIMEOUT: errors.UnavailableError,
}


class TooLargeError(errors.LimitError):
    """A limit on bytes, for which HTTP has a status of its own."""


class ProblemDetails(Answer):
    """An error, as RFC 9457 has it."""

    model_config = ConfigDict(
        json_schema_extra={
            "examples": [
                {
                    "type": _URN + "not-found",
                    "title": "Not Found",
                    "status": 404,
                    "detail": "there is no gallery named 'pets'",
                    "request_id": "0b9c1c0e6f0b4f0f9f3a6d1c2e7a5b44",
                }
            ]
        }
    )

    type: str = "about:blank"
    """The kind of error, for programs."""
    code: str | None = None
    """A finer kind than `type`: `id-taken`, `other-settings`, `decoder-killed` or `damaged`. More codes may come."""
    title: str = ""
    status: int
    detail: str
    """The cause, for people."""
    request_id: str | None = None
    """Finds the request in the server's logs."""

    @classmethod
    def of(cls, error: errors.CovrageError) -> Self:
        status, name = next(TABLE[kind] for kind in type(error).__mro__ if kind in TABLE)
        if isinstance(error, TooLargeError):
            status = HTTPStatus.REQUEST_ENTITY_TOO_LARGE
        code = next((code for code, kind in CODES.items() if isinstance(error, kind)), None)
        return cls(type=_URN + name, code=code, title=status.phrase, status=status, detail=escaped(str(error)))

    def error(self) -> errors.CovrageError:
        """The error that the server raised."""
        fallback = errors.InputError if 400 <= self.status < 500 else errors.CovrageError
        kind = CODES.get(self.code or "") or _BY_TYPE.get(self.type) or _BY_STATUS.get(self.status, fallback)
        return kind(self.detail)


def type_of(error: errors.CovrageError) -> str:
    return ProblemDetails.of(error).type

"""Reads request bodies, within their limits.

FastAPI would read a declared body whole, and before the key is checked, so the routes read their own.
"""

import asyncio
from collections.abc import AsyncIterator, Collection
from http import HTTPStatus
from pathlib import Path
from typing import TypeVar

from fastapi import HTTPException, Request
from pydantic import BaseModel, JsonValue, ValidationError
from pydantic_core import from_json
from python_multipart.exceptions import FormParserError
from python_multipart.multipart import parse_options_header

from cascade.errors import InputError, LimitError, explain
from serve.api.forms import TEXT_BYTES, Form
from serve.fetching.spool import check_size, save

JSON = "application/json"
MERGE_PATCH = "application/merge-patch+json"
MULTIPART = "multipart/form-data"
_TYPE_CHARACTERS = 1024
Model = TypeVar("Model", bound=BaseModel)


class Body:
    def __init__(self, request: Request, idle_seconds: float) -> None:
        self._request = request
        self._idle_seconds = idle_seconds
        if len(content_type := request.headers.get("content-type", "")) > _TYPE_CHARACTERS:
            raise LimitError(f"the Content-Type is longer than the limit of {_TYPE_CHARACTERS:,} characters")
        media_type, self._options = parse_options_header(content_type)
        self.media_type = media_type.decode("latin-1").lower()

    async def json(self, model: type[Model], limit: int = TEXT_BYTES) -> Model:
        if self.media_type != JSON and (self._request.method, self.media_type) != ("PATCH", MERGE_PATCH):
            raise HTTPException(HTTPStatus.UNSUPPORTED_MEDIA_TYPE, f"send JSON with `Content-Type: {JSON}`")
        data = await self.read(limit, "the JSON body")
        # Handing a small body to a thread would cost more than parsing it.
        return _parsed(model, data, limit) if len(data) < 4096 else await asyncio.to_thread(_parsed, model, data, limit)

    async def read(self, limit: int, what: str) -> bytes:
        return b"".join([chunk async for chunk in self._chunks(limit, what)])

    async def save(self, path: Path, limit: int) -> None:
        """Saves a body that is nothing but the video."""
        await save(self._chunks(limit, "the video"), path, limit)

    async def form(self, path: Path, limit: int, names: Collection[str]) -> Form:
        """Saves the part `video` at `path`, and keeps the parts in `names` as text."""
        if not self._options.get(b"boundary"):
            raise InputError("the multipart Content-Type has no boundary")
        try:
            form = Form(self._options[b"boundary"], names)
            await save(form.video(self._chunks(limit, "the video", slack=TEXT_BYTES)), path, limit)
        except FormParserError as error:
            raise InputError(f"the multipart body is malformed: {error}") from None
        return form

    async def _chunks(self, limit: int, what: str, slack: int = 0) -> AsyncIterator[bytes]:
        check_size(int(self._request.headers.get("content-length", 0)) - slack, limit, what)
        size, stream = 0, self._request.stream()
        while chunk := await self._next(stream):
            size += len(chunk)
            check_size(size - slack, limit, what)
            yield chunk

    async def _next(self, stream: AsyncIterator[bytes]) -> bytes:
        try:
            async with asyncio.timeout(self._idle_seconds):
                return await anext(stream, b"")
        except TimeoutError:
            detail = f"the upload stalled for {self._idle_seconds:g} s"
            raise HTTPException(HTTPStatus.REQUEST_TIMEOUT, detail, {"Connection": "close"}) from None


def _parsed(model: type[Model], data: bytes, limit: int) -> Model:
    _check_values("the JSON body", data, limit)
    try:
        return model.model_validate_json(data, strict=True)
    except ValidationError as error:
        raise InputError(explain(error)) from None


def _check_values(what: str, data: bytes, limit: int) -> None:
    """No other thread runs while JSON is parsed, and many tiny values take far longer than a few long ones."""
    if sum(map(data.count, (b",", b"[", b"{"))) > (most := limit // 8):
        raise LimitError(f"{what} has more than the limit of {most:,} values, counted by its commas and brackets")


def json_object(name: str, text: str) -> dict[str, JsonValue] | None:
    _check_values(name, text.encode(), TEXT_BYTES)
    try:
        value = from_json(text, allow_inf_nan=False)
    except ValueError as error:
        raise InputError(f"{name} is not JSON: {error}") from None
    if not isinstance(value, dict | None):
        raise InputError(f"{name} must be a JSON object")
    return value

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
from python_multipart.multipart import MultipartParser, parse_options_header

from cascade.errors import InputError, explain
from serve.imports.spool import check_size, save

JSON = "application/json"
MULTIPART = "multipart/form-data"
TEXT_BYTES = 1 << 20
"""Room for a JSON body, or for all of a form besides its video."""

Model = TypeVar("Model", bound=BaseModel)


class Body:
    def __init__(self, request: Request, idle_seconds: float) -> None:
        self._request = request
        self._idle_seconds = idle_seconds
        media_type, self._options = parse_options_header(request.headers.get("content-type"))
        self.media_type = media_type.decode("latin-1").lower()

    async def json(self, model: type[Model], limit: int = TEXT_BYTES) -> Model:
        if self.media_type != JSON:
            raise HTTPException(HTTPStatus.UNSUPPORTED_MEDIA_TYPE, f"send JSON with `Content-Type: {JSON}`")
        data = b"".join([chunk async for chunk in self._chunks(limit, "the JSON body")])
        try:
            return model.model_validate_json(data, strict=True)
        except ValidationError as error:
            raise InputError(explain(error)) from None

    async def save(self, path: Path, limit: int) -> None:
        """The body is the video."""
        await save(self._chunks(limit, "the video"), path, limit)

    async def form(self, path: Path, limit: int, names: Collection[str]) -> "Form":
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


class Form:
    """Starlette's form parser sets no limit on a file, and keeps it where no other process can open it."""

    def __init__(self, boundary: bytes, names: Collection[str]) -> None:
        self._names = {"video", *names}
        self._parts: dict[str, bytearray] = {}
        self._header = bytearray()
        self._name: str | None = None
        self._ended = False
        self._parser = MultipartParser(
            boundary,
            {
                "on_header_field": self._on_header,
                "on_header_value": self._on_header,
                "on_header_end": self._on_header_end,
                "on_part_data": self._on_data,
                "on_part_end": self._on_part_end,
                "on_end": self._on_end,
            },
        )

    @property
    def has_video(self) -> bool:
        return "video" in self._parts

    def fields(self) -> dict[str, str]:
        """Browsers send a field that was left blank as empty text, so that counts as absent."""
        return {name: _text(name, data) for name, data in self._parts.items() if data}

    async def video(self, chunks: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
        async for chunk in chunks:
            self._parser.write(chunk)
            if data := self._parts.get("video"):
                yield bytes(data)
                data.clear()
            check_size(sum(map(len, self._parts.values())) + len(self._header), TEXT_BYTES, "the form's text")
        if not self._ended:
            raise InputError("the multipart body ends before its closing boundary")

    def _on_header(self, data: bytes, start: int, end: int) -> None:
        self._header += data[start:end]

    def _on_header_end(self) -> None:
        header, self._header = bytes(self._header), bytearray()
        if not header.lower().startswith(b"content-disposition"):
            return
        self._name = parse_options_header(header)[1].get(b"name", b"").decode(errors="replace")
        if self._name not in self._names:
            raise InputError(f"unknown form field {self._name!r}; the fields are {', '.join(sorted(self._names))}")
        if self._name in self._parts:
            raise InputError(f"the form field {self._name!r} is given twice")
        self._parts[self._name] = bytearray()

    def _on_data(self, data: bytes, start: int, end: int) -> None:
        if self._name is None:
            raise InputError("a part of the form has no Content-Disposition header")
        self._parts[self._name] += data[start:end]

    def _on_part_end(self) -> None:
        self._name = None

    def _on_end(self) -> None:
        self._ended = True


def json_object(name: str, text: str) -> dict[str, JsonValue] | None:
    try:
        value = from_json(text, allow_inf_nan=False)
    except ValueError as error:
        raise InputError(f"{name} is not JSON: {error}") from None
    if not isinstance(value, dict | None):
        raise InputError(f"{name} must be a JSON object")
    return value


def _text(name: str, data: bytearray) -> str:
    try:
        return data.decode()
    except UnicodeDecodeError:
        raise InputError(f"the form field {name!r} is not UTF-8") from None

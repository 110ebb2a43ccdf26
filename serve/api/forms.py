"""Parses a multipart form as it arrives, so that its video need never be in memory."""

import asyncio
from collections.abc import AsyncIterator, Collection

from python_multipart.multipart import MultipartParser, parse_options_header

from cascade.errors import InputError
from serve.fetching.spool import check_size

TEXT_BYTES = 1 << 20
"""Room for a JSON body, or for all of a form besides its video."""


class Form:
    """Starlette's form parser sets no limit on a file, and keeps it where no other process can open it."""

    def __init__(self, boundary: bytes, names: Collection[str]) -> None:
        self._names = {"video", *names}
        self._data: dict[str, bytearray] = {}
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
        return "video" in self._data

    def fields(self) -> dict[str, str]:
        """Browsers send a field that was left blank as empty text, so that counts as absent."""
        return {name: _text(name, data) for name, data in self._data.items() if data}

    async def video(self, chunks: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
        async for chunk in chunks:
            # The parser is slow on bytes that resemble the boundary.
            await asyncio.to_thread(self._parser.write, chunk)
            if data := self._data.get("video"):
                yield bytes(data)
                data.clear()
            check_size(sum(map(len, self._data.values())) + len(self._header), TEXT_BYTES, "the form's text")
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
            raise InputError(f"unknown form field {self._name[:80]!r}; the fields are {', '.join(sorted(self._names))}")
        if self._name in self._data:
            raise InputError(f"the form field {self._name!r} is given twice")
        self._data[self._name] = bytearray()

    def _on_data(self, data: bytes, start: int, end: int) -> None:
        self._data[self._part_name()] += data[start:end]

    def _on_part_end(self) -> None:
        self._part_name()
        self._name = None

    def _part_name(self) -> str:
        if self._name is None:
            raise InputError("a part of the form has no Content-Disposition header")
        return self._name

    def _on_end(self) -> None:
        self._ended = True


def _text(name: str, data: bytearray) -> str:
    try:
        return data.decode()
    except UnicodeDecodeError:
        raise InputError(f"the form field {name!r} is not UTF-8") from None

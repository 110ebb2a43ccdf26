"""Finds and makes the boxes that MP4 and QuickTime files consist of, for the few fields that PyAV does not offer."""

import struct
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

_TO_SAMPLE_ENTRIES = (b"moov", b"trak", b"mdia", b"minf", b"stbl", b"stsd")
_HEADER = struct.Struct(">I4s")


class Box(NamedTuple):
    """The offsets of a box's header, its content and its end."""

    start: int
    content: int
    end: int


def box(kind: bytes, *parts: bytes) -> bytes:
    content = b"".join(parts)
    return _HEADER.pack(_HEADER.size + len(content), kind) + content


def sample_entries(file: BinaryIO, size: int, kind: bytes) -> Iterator[tuple[Box, ...]]:
    """Yields each track's description of this kind, such as `avc1`, as the last of the boxes that lead to it."""
    return _find(file, 0, size, (*_TO_SAMPLE_ENTRIES, kind))


def _find(file: BinaryIO, start: int, end: int, path: tuple[bytes, ...]) -> Iterator[tuple[Box, ...]]:
    while start + _HEADER.size <= end:
        file.seek(start)
        size, kind = _HEADER.unpack(file.read(_HEADER.size))
        content = start + _HEADER.size
        if size == 1:  # The size follows, in 64 bits.
            size, content = int.from_bytes(file.read(8)), content + 8
        found = Box(start, content, min(end, start + size) if size else end)
        if found.end < content:
            return
        if kind == path[0] and len(path) == 1:
            yield (found,)
        elif kind == path[0]:
            first_child = content + 8 if kind == b"stsd" else content  # That box begins with a version and a count.
            yield from ((found, *inner) for inner in _find(file, first_child, found.end, path[1:]))
            if kind == b"moov":  # There is only one, and thousands of fragments may follow it.
                return
        start = found.end

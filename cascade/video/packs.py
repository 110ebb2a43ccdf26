"""Frames as bytes: one view of one clip, named `<selection>-<budget>-<size>.pack`. This is stored data.

Format 1, little-endian:

    4 bytes                     `CVFP`
    uint16                      the format
    3 x uint16                  the number of frames, their width and their height
    float64                     the clip's length in seconds
    count x (float64, uint32)   a frame's time in seconds, and the length of its JPEG
    count x JPEG                in colour, at quality 90, back to back
    uint32                      CRC-32 of all that precedes it

Timestamps are drawn when a pack is read, so views with and without them share one.
"""

import io
import itertools
import math
import struct
import zlib
from collections.abc import Sequence

import numpy as np
from PIL import Image, JpegImagePlugin

from cascade.errors import ConflictError, DamageError
from cascade.footage import Frames, Images
from cascade.video.drawing import draw_timestamp
from cascade.video.scans import SECOND
from cascade.video.selection import evenly

_MAGIC = b"CVFP"
_FORMAT = 1
_HEADER = struct.Struct("<4sHHHHd")  # magic, format, frames, width, height, duration
_ENTRY = struct.Struct("<dI")  # time, bytes of JPEG
_CHECKSUM = struct.Struct("<I")
_QUALITY = 90
# No JPEG holds more pixels a byte than this, so a pack cannot claim memory that it does not account for.
_DENSEST = 512


def jpeg(image: Images) -> bytes:
    buffer = io.BytesIO()
    Image.fromarray(image).save(buffer, "JPEG", quality=_QUALITY)
    return buffer.getvalue()


def pack(frames: Frames) -> bytes:
    height, width = frames.images.shape[1:3]
    return join([jpeg(image) for image in frames.images], frames.times, frames.duration, (width, height))


def join(jpegs: Sequence[bytes], times: Sequence[float], duration: float, size: tuple[int, int]) -> bytes:
    """A pack of frames that are already encoded."""
    entries = (_ENTRY.pack(time, len(data)) for time, data in zip(times, jpegs, strict=True))
    body = b"".join([_HEADER.pack(_MAGIC, _FORMAT, len(jpegs), *size, duration), *entries, *jpegs])
    return body + _CHECKSUM.pack(zlib.crc32(body))


def merge(packs: Sequence[bytes], starts: Sequence[float], budget: int) -> bytes:
    """One pack for consecutive clips of a video, with at most `budget` of their frames. Nothing is decoded."""
    frames: dict[float, bytes] = {}
    for data, start in zip(packs, starts, strict=True):
        jpegs, times, duration, size = parts(data)
        frames |= {start + time: encoded for time, encoded in zip(times, jpegs, strict=True)}
    moments = sorted(frames)
    chosen = [moments[place] for place in evenly(np.round(np.array(moments) * SECOND).astype(np.int64), budget)]
    return join([frames[moment] for moment in chosen], chosen, starts[-1] + duration, size)


def unpack(data: bytes, timestamps: bool = False) -> Frames:
    jpegs, times, duration, (width, height) = parts(data)
    images = np.empty((len(jpegs), height, width, 3), np.uint8)
    for image, encoded, time in zip(images, jpegs, times, strict=True):
        picture = _picture(encoded, (width, height))
        if timestamps:
            draw_timestamp(picture, time)
        image[:] = np.asarray(picture)
    return Frames(images, times, duration)


def parts(data: bytes) -> tuple[list[bytes], tuple[float, ...], float, tuple[int, int]]:
    """The JPEGs, their times, the duration and the size."""
    end = len(data) - _CHECKSUM.size
    if end < _HEADER.size or not data.startswith(_MAGIC):
        raise _damaged("it has no header")
    _, version, count, width, height, duration = _HEADER.unpack_from(data)
    if version > _FORMAT:
        raise ConflictError(f"a frame pack has format {version}, and this covrage reads {_FORMAT}: upgrade it")
    if (zlib.crc32(memoryview(data)[:end]),) != _CHECKSUM.unpack_from(data, end):
        raise _damaged("its checksum is wrong")
    first = _HEADER.size + count * _ENTRY.size
    if not version or not 0 < count * width * height <= _DENSEST * (end - first):
        raise _damaged("its header does not match its length")
    times, lengths = zip(*_ENTRY.iter_unpack(data[_HEADER.size : first]), strict=True)
    if first + sum(lengths) != end:
        raise _damaged("its frames do not match its length")
    if not all(0 <= seconds < math.inf for seconds in (duration, *times)):
        raise _damaged("it holds an impossible time")
    edges = itertools.pairwise(itertools.accumulate(lengths, initial=first))
    return [data[start:stop] for start, stop in edges], times, duration, (width, height)


def _picture(encoded: bytes, size: tuple[int, int]) -> Image.Image:
    try:
        picture = JpegImagePlugin.JpegImageFile(io.BytesIO(encoded))
        if picture.size != size or picture.mode != "RGB":
            raise _damaged("a frame does not match its header")
        picture.load()
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError) as error:
        raise _damaged("a frame is not a whole JPEG") from error
    return picture


def _damaged(cause: str) -> DamageError:
    return DamageError(f"a frame pack is damaged: {cause}")

"""Carries a 360° or 3D video's projection into a new MP4. PyAV can read it, but cannot give it to the muxer.

The boxes are those of Google's Spherical Video V2 and, for the projections that it lacks, of Apple's.
"""

import io
import struct
from pathlib import Path

import av

from cascade.video.headers.boxes import box, sample_entries
from cascade.video.headers.geometry import side_data_of

_VERSION = bytes(4)
# The numbers are those of FFmpeg's AVSphericalProjection and AVStereo3DType.
_EQUIRECTANGULAR, _CUBEMAP, _EQUIRECTANGULAR_TILE = 0, 1, 2
_APPLE_PROJECTIONS = {3: b"hequ", 5: b"fish", 6: b"prim"}
_STEREO_MODES = {1: b"\2", 2: b"\1"}


def projection_boxes(frame: av.VideoFrame) -> bytes:
    """Returns the boxes that tell a player how to show such frames. An ordinary video has none."""
    boxes = b""
    if (stereo := side_data_of(frame, "STEREO3D")) and (mode := _STEREO_MODES.get(struct.unpack_from("i", stereo)[0])):
        boxes += box(b"st3d", _VERSION, mode)
    if not (mapping := side_data_of(frame, "SPHERICAL")):
        return boxes
    kind, yaw, pitch, roll, left, top, right, bottom, padding = struct.unpack_from("4i5I", mapping)
    if kind in _APPLE_PROJECTIONS:
        return boxes + box(b"vexu", box(b"proj", box(b"prji", _VERSION, _APPLE_PROJECTIONS[kind])))
    if kind == _CUBEMAP:
        shape = box(b"cbmp", _VERSION, struct.pack(">2I", 0, padding))
    elif kind in (_EQUIRECTANGULAR, _EQUIRECTANGULAR_TILE):
        shape = box(b"equi", _VERSION, struct.pack(">4I", top, bottom, left, right))
    else:
        return boxes
    pose = box(b"prhd", _VERSION, struct.pack(">3i", yaw, pitch, roll))
    return boxes + box(b"sv3d", box(b"svhd", _VERSION, b"covrage\0"), box(b"proj", pose, shape))


def add_boxes(path: Path, boxes: bytes) -> None:
    """Adds boxes to the description of an MP4's H.264 track. The index must be at the end, so that no frame moves."""
    with path.open("r+b") as file:
        enclosing = next(sample_entries(file, file.seek(0, io.SEEK_END), b"avc1"))
        file.seek(enclosing[-1].end)
        rest = file.read()
        file.seek(enclosing[-1].end)
        file.write(boxes + rest)
        for grown in enclosing:
            file.seek(grown.start)
            file.write((grown.end - grown.start + len(boxes)).to_bytes(4))

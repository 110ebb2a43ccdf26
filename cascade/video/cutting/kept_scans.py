"""Serialises a scan, so that a part of a long video can be decoded without scanning the file again."""

import base64
import dataclasses
import json
import zlib
from datetime import datetime
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict

from cascade.video.cutting.ranges import RemoteFile
from cascade.video.scans import Scan, identity_of

# Raise this version when a file's frames would get other stamps than before. Older scans are then made again.
_VERSION = 1


class _Kept(BaseModel):
    model_config = ConfigDict(arbitrary_types_allowed=True)

    scan: Scan


def is_worth_keeping(seconds: float) -> bool:
    """Whether to store the scan of a video of this length. A shorter video is simply scanned again."""
    return seconds > 10


def pack_scan(scan: Scan) -> bytes:
    nowhere = _of_file(scan, Path(), ())
    return zlib.compress(json.dumps({"version": _VERSION, "scan": nowhere}, default=_plain).encode())


def unpack_scan(data: bytes, file: Path | RemoteFile) -> Scan | None:
    """Restores a scan for a file with the scanned content. Returns None for damaged data or another version."""
    try:
        values = json.loads(zlib.decompress(data), object_hook=_restored)
        if values["version"] != _VERSION:
            return None
        scan = _Kept.model_validate(values).scan
    except (zlib.error, ValueError, TypeError, LookupError):
        return None
    identity = file.identity if isinstance(file, RemoteFile) else identity_of(file.stat())
    return _of_file(scan, file if isinstance(file, RemoteFile) else file.absolute(), identity)


def _of_file(scan: Scan, file: Path | RemoteFile, identity: tuple[int, ...]) -> Scan:
    return dataclasses.replace(scan, path=file, track=dataclasses.replace(scan.track, identity=identity))


def _plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, np.ndarray):
        # The steps between stamps repeat, and so take next to no room.
        return {"$steps": np.diff(value, axis=0, prepend=0).astype("<i8").tobytes(), "shape": value.shape}
    if isinstance(value, bytes):
        return {"$bytes": base64.b64encode(value).decode()}
    if isinstance(value, Path | datetime | Fraction):
        return str(value)
    raise TypeError(f"a scan cannot hold a {type(value).__name__}")


def _restored(values: dict[str, Any]) -> Any:
    if "$steps" in values:
        return np.asfortranarray(np.frombuffer(values["$steps"], "<i8").reshape(values["shape"]).cumsum(axis=0))
    return base64.b64decode(values["$bytes"]) if "$bytes" in values else values

"""What callers are told about galleries and videos: the same from the library, the CLI, the client and HTTP."""

from datetime import datetime
from typing import Literal

from pydantic import JsonValue

from cascade.results import Answer


class ClipInfo(Answer):
    id: str
    start: float
    """Seconds into the video."""
    end: float


class VideoInfo(Answer):
    id: str
    duration: float
    """Seconds."""
    width: int
    """As shown: upright, with square pixels."""
    height: int
    size: int
    """Bytes."""
    sha256: str
    added: datetime
    metadata: dict[str, JsonValue]
    clips: list[ClipInfo]
    warnings: list[str] = []
    """What was wrong with the file, though it could be indexed."""


class Added(Answer):
    outcome: Literal["added", "replaced", "updated", "unchanged"]
    """`updated` means the same content with new metadata."""
    video: VideoInfo


class VideoPage(Answer):
    videos: list[VideoInfo]
    next: str | None
    """Pass as `after` for the next page; null on the last."""


class GalleryInfo(Answer):
    name: str
    profile: str
    videos: int
    clips: int
    error: str | None = None
    """In the list of galleries, why this one cannot be used. Its profile is then empty, and its counts are 0."""

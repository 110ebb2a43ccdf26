"""What is refused before any work is done."""

from typing import Literal

from pydantic import ByteSize, Field

from cascade.common.schema import Strict


class SizeLimit(int):
    """A number of bytes that carries its setting's name, for error messages."""

    setting: str


def naming(limit: int) -> str:
    return f" ({limit.setting})" if isinstance(limit, SizeLimit) else ""


class Limits(Strict):
    video_bytes: ByteSize = ByteSize(4 << 30)
    """The largest gallery video that is uploaded, fetched or copied."""
    linked_bytes: ByteSize = ByteSize(1 << 40)
    """The largest file that is indexed where it lies."""
    video_seconds: float = Field(12 * 3600, gt=0)
    """The longest gallery video."""
    query_bytes: ByteSize = ByteSize(512 << 20)
    """The largest query clip."""
    query_seconds: float = Field(600, gt=0)
    """The longest query clip."""
    frame_pixels: int = Field(8192 * 4320, gt=0)
    """The largest frame, as width times height. A still picture may be six times as large."""
    edit_characters: int = Field(4000, gt=0)
    """The longest edit."""
    top: int = Field(1000, gt=0, le=4000)
    """The most results, and the largest `offset`."""
    metadata_bytes: ByteSize = ByteSize(16 << 10)
    """The largest metadata of one video, as JSON."""
    filter_depth: int = Field(8, gt=0, le=64)
    """The deepest nesting in a filter."""

    def size(self, name: Literal["video_bytes", "linked_bytes", "query_bytes"]) -> SizeLimit:
        limit = SizeLimit(getattr(self, name))
        limit.setting = f"limits.{name}"
        return limit

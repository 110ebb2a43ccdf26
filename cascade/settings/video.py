"""Decoding, and how long videos become clips."""

from typing import Self

from pydantic import ByteSize, Field, model_validator

from cascade.common.schema import Strict


class Decoding(Strict):
    workers: int | None = Field(None, ge=1)
    """The most decoding processes, each started on demand. The default is one a CPU, from 2 to 8."""
    threads: int = Field(1, ge=1, le=64)
    """Threads in each process. More finish a lone large video sooner, and cost more CPU in all."""
    timeout_seconds: float = Field(60, gt=0)
    """A decode that makes no progress for this long is ended."""
    cache_bytes: ByteSize = ByteSize(64 << 20)
    """Memory for the frames of recent sources, so that one which is sent again is not decoded or probed again."""


class Splitting(Strict):
    enabled: bool = True
    """Off keeps every video whole, however long."""
    above_seconds: float = Field(60, gt=0)
    """A video up to this long is one clip."""
    clip_seconds: float = Field(20, ge=1)
    """About how long the clips of a longer video are."""
    overlap_seconds: float = Field(5, ge=0)
    """How much each clip shares with the next."""

    @model_validator(mode="after")
    def _clips_advance(self) -> Self:
        if self.overlap_seconds > 0.9 * self.clip_seconds:
            raise ValueError("overlap_seconds may be at most 90% of clip_seconds")
        return self

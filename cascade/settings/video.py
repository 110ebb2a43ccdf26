"""Decoding, and how long videos become clips."""

from typing import Any, Literal, Self

from pydantic import ByteSize, Field, model_validator

from cascade.common.schema import Strict

_WINDOWS = {"clip_seconds", "overlap_seconds"}


class Decoding(Strict):
    workers: int | None = Field(None, ge=1)
    """The most decoding processes, each started on demand. The default is one a CPU, from 2 to 8."""
    threads: int = Field(1, ge=1, le=64)
    """Threads in each process. More finish a lone large video sooner, and cost more CPU in all."""
    timeout_seconds: float = Field(60, gt=0)
    """A decode that makes no progress for this long is ended."""
    cache_bytes: ByteSize = ByteSize(64 << 20)
    """Memory for the frames of recent sources, so that one which is sent again is not decoded or probed again."""


class Lengths(Strict):
    """The part of `Splitting` that stored format 1 began with. Its first readers refuse any other key here."""

    enabled: bool = True
    """Off keeps every video whole, however long."""
    above_seconds: float = Field(60, gt=0)
    """A video up to this long is one clip, unless `short_videos` is on."""
    clip_seconds: float = Field(20, ge=1)
    """About how long a window is."""
    overlap_seconds: float = Field(5, ge=0)
    """How much each window shares with the next."""

    def keeps_whole(self, duration: float) -> bool:
        return not self.enabled or duration <= self.above_seconds

    @property
    def has_usual_windows(self) -> bool:
        return all(getattr(self, name) == Lengths.model_fields[name].default for name in _WINDOWS)

    @model_validator(mode="after")
    def _clips_advance(self) -> Self:
        if self.overlap_seconds > 0.9 * self.clip_seconds:
            raise ValueError("overlap_seconds may be at most 90% of clip_seconds")
        return self


class Splitting(Lengths):
    method: Literal["shots", "windows"] | None = None
    """`shots` splits where the shot changes, and only a long shot into windows. `windows` ignores the picture. The
    default is `shots`, unless `clip_seconds` or `overlap_seconds` is set."""
    short_videos: bool | None = None
    """Split a video of up to `above_seconds` at its shots too, but never into windows. The default is on in `cpu`."""

    @property
    def at_shots(self) -> bool:
        return self.method == "shots" if self.method else self.has_usual_windows

    @property
    def lengths(self) -> Lengths:
        return Lengths(**self.model_dump(exclude={"method", "short_videos"}))

    @model_validator(mode="before")
    @classmethod
    def _set_windows_mean_windows(cls, given: Any) -> Any:
        """Defaults `method` to windows if a window setting is given. Later, a given default would look unset."""
        return {"method": "windows", **given} if isinstance(given, dict) and given.keys() & _WINDOWS else given

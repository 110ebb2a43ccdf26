"""Which frames a stage sees, how they are named between processes, and the pixels themselves."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Literal, Protocol

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from cascade.common.schema import Strict
from cascade.errors import DamageError

Images = NDArray[np.uint8]
"""RGB pictures of one size, shaped (count, height, width, 3)."""

ViewName = Literal["embed", "rerank", "describe", "verify"]
"""The stages that see frames."""


class View(Strict):
    """One way to look at a clip."""

    selection: Literal["even", "novelty"]
    """Evenly spaced frames, or frames where the picture changes most."""
    size: int = Field(ge=32, le=4096)
    """The most pixels on the long side."""
    budget: int = Field(15, ge=1, le=256)
    """The most frames."""
    timestamps: bool = False
    """Draw each frame's time on it, and tell the model so."""

    @property
    def pack(self) -> str:
        """The name of the frame pack behind this view. Timestamps are drawn on reading, so views can share one."""
        return f"{self.selection}-{self.budget}-{self.size}"


class Probing(Strict):
    """How novelty is measured."""

    size: int = Field(256, ge=32, le=4096)
    """The most pixels on a probe's long side."""
    rates: tuple[tuple[float, float], ...] = ((10.0, 8.0), (30.0, 4.0))
    """Pairs of (seconds, probes a second): a clip takes the first rate whose length it is below."""
    long_rate: float = Field(2.0, gt=0)
    """Probes a second for any longer clip."""
    mix: float = Field(1.0, ge=0, le=1)
    """Novelty's share of a probe's weight; the rest is even."""


class FramePolicy(Strict):
    """The view of each stage."""

    embed: View = View(selection="even", size=512)
    rerank: View = View(selection="novelty", size=256)
    describe: View = View(selection="novelty", size=256, timestamps=True)
    verify: View = View(selection="novelty", size=512, timestamps=True)
    probe: Probing = Probing()

    @property
    def views(self) -> tuple[View, ...]:
        return (self.embed, self.rerank, self.describe, self.verify)


@dataclass(frozen=True)
class Footage:
    """One view of one clip, small enough to send to another process."""

    clip: str
    """The clip's id; empty for a source from outside the gallery."""
    key: str
    """Identifies the pixels: the clip's folder in the store, or else a digest of `pack`."""
    view: View
    pack: bytes | None = field(default=None, repr=False, compare=False)
    """The frame pack itself, for a clip that is not in the store."""
    parts: tuple["Footage", ...] = field(default=(), repr=False, compare=False)
    """The stored clips that `pack` was joined from. A model may read their features instead of the pixels."""

    @property
    def cache_key(self) -> str:
        return f"{self.key}/{self.view.pack}/{'timed' if self.view.timestamps else 'plain'}"

    @contextmanager
    def naming_damage(self) -> Iterator[None]:
        """Wraps the reading of this clip's stored files, so that damage is reported with the clip and the remedy."""
        try:
            yield
        except DamageError as error:
            raise DamageError(f"{self.clip}: {error}; run {self.repair_command}") from None

    @property
    def repair_command(self) -> str:
        return check_command(self.key.removeprefix("galleries/").partition("/")[0])


def check_command(gallery: str) -> str:
    """Returns the command that looks for damage in a gallery, as messages quote it."""
    return f"`covrage repair --check --gallery {gallery}`"


@dataclass(frozen=True)
class Frames:
    """Decoded footage. The pixels are shared through caches: never write to them."""

    images: Images
    times: tuple[float, ...]
    """Each frame's own time, in seconds from the clip's start."""
    duration: float


class FrameLoader(Protocol):
    """How a model turns footage into pixels."""

    async def frames(self, footage: Footage) -> Frames:
        """The frames, with timestamps drawn if the view asks for them."""

    async def features(self, footage: Footage) -> bytes | None:
        """Returns the features that the embedder stored with this clip at ingestion, if any."""

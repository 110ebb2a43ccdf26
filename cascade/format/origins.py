"""Where videos were found, which lets `index` tell what is unchanged without reading it."""

import hashlib
from typing import Annotated

from pydantic import Field, JsonValue

from cascade.common.schema import Strict
from cascade.results import Answer

SENT = "sent:"
"""Begins the place of an upload. The rest is digests, so a server learns no path, and tells none."""
PAGE = 2000

Sha256 = Annotated[str, Field(pattern=r"^[0-9a-f]{64}$")]
SentPlace = Annotated[str, Field(pattern=rf"^{SENT}[0-9a-f/]*$", max_length=4096)]
Stamp = Annotated[str, Field(pattern=r"^[ -~]*$", max_length=256)]


class Known(Answer):
    """A video, as `index` compares it with a file."""

    id: str
    sha256: str
    size: int
    metadata: dict[str, JsonValue]
    place: str
    """Empty if it is unknown."""
    stamp: str
    """The file's modification time or the object's ETag, or empty."""
    linked: bool
    """The gallery has no copy of its own."""


class KnownPage(Answer):
    videos: list[Known]
    next: str | None
    """Pass as `after` for the next page; null on the last."""


class Lookup(Strict):
    """The videos that meet all the conditions that are given."""

    under: str | None = None
    """A place that they came from, or from under."""
    ids: list[str] | None = Field(None, max_length=PAGE)
    sha256: Sha256 | None = None
    after: str | None = None


class RangeLookup(Lookup):
    """Also asks that a video's place sorts from `first` to `last`. No route takes this, as it could probe for paths."""

    first: str
    last: str


def as_sent(place: str) -> str:
    """A digest for each step of the path, so that a folder's place still begins those of its files."""
    digest, steps = hashlib.sha256(), []
    for name in place.rstrip("/").split("/"):
        digest.update(f"{name}/".encode())
        steps.append(digest.hexdigest()[:12])
    return SENT + "/".join(steps)

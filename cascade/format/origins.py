"""Where videos were found, which lets `index` tell what is unchanged without reading it."""

import hashlib
from typing import Annotated

from pydantic import Field, JsonValue

from cascade.common.schema import Strict
from cascade.format.names import MAX_ID_BYTES
from cascade.results import Answer

SENT = "sent:"
"""The prefix of an upload's place. The rest is digests, so a server neither learns nor reveals a path."""
PAGE = 2000
# A path has up to 4,096 bytes, and a URI may write each as three characters.
_PLACE_CHARACTERS = 16_384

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
    """Where the file was found, or empty if that is unknown."""
    stamp: str
    """The file's modification time or the object's ETag, or empty."""
    linked: bool
    """True if the gallery links to the file, and has no copy of its own."""
    sidecars: str = ""
    """The stamp of the files beside the video, as they were last read."""
    has_words: bool = False
    """True if the video has a transcript, or a model has listened to it and heard nothing."""


class KnownPage(Answer):
    videos: list[Known]
    next: str | None
    """Pass as `after` for the next page; null on the last."""


class Lookup(Strict):
    """Selects the videos that meet all the conditions that are given."""

    under: str | None = Field(None, max_length=_PLACE_CHARACTERS)
    """The file that a video came from, or a folder above that file."""
    ids: list[str] | None = Field(None, max_length=PAGE)
    sha256: Sha256 | None = None
    after: str | None = Field(None, max_length=MAX_ID_BYTES)


class RangeLookup(Lookup):
    """Also asks that a video's place sorts from `first` to `last`. No route takes this, as it could probe for paths."""

    first: str
    last: str


def as_sent(place: str) -> str:
    """Replaces each step of a path with a digest, so that a folder's place is still a prefix of its files' places."""
    digest, steps = hashlib.sha256(), []
    for name in place.rstrip("/").split("/"):
        digest.update(f"{name}/".encode())
        steps.append(digest.hexdigest()[:12])
    return SENT + "/".join(steps)

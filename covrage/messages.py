"""What the HTTP API and its client say to each other, beyond the library's own queries and results."""

from datetime import datetime
from importlib.metadata import version
from typing import TYPE_CHECKING, Any, Literal, Self

from pydantic import Field, JsonValue

from cascade.common.schema import Strict
from cascade.format.origins import SentPlace, Sha256, Stamp
from cascade.policy import PRESETS
from cascade.queries import Query
from cascade.results import Answer

if TYPE_CHECKING:
    from cascade.settings import Settings

EVENT_STREAM = "text/event-stream"

Scope = Literal["read", "write"]
ImportState = Literal["queued", "running", "cancelling", "done", "cancelled"]


class SearchRequest(Query):
    """An edit, a source or both."""

    video_url: str | None = None
    """A source for the server to fetch: a URL, an object in a bucket or a path, within its allow-list."""


class CopyRequest(Strict):
    """A video whose bytes the gallery stores already, under this id or another."""

    id: str
    sha256: Sha256
    metadata: dict[str, JsonValue] | None = None
    """Left out, stored metadata is kept."""
    replace: bool = False
    origin: SentPlace | None = None
    """Where the caller found the file, as digests."""
    stamp: Stamp = ""
    """Changes whenever that file does."""


class ImportSource(Strict):
    url: str = Field(min_length=1, max_length=8192)
    """A video's URL; or an object, a prefix, a server file or a server folder."""
    id: str | None = None
    """The video's id; by default, its file name. Under a prefix or folder, it goes before each relative path."""
    metadata: dict[str, JsonValue] | None = None
    """Given to each video from this source."""


class ImportRequest(Strict):
    sources: list[ImportSource | str] = Field(min_length=1)
    """A text stands for a source with only a `url`."""
    replace: bool = False
    """Replace a video whose id holds other content, instead of reporting it."""


class ItemError(Answer):
    url: str
    """Without its query, which may hold a signature."""
    id: str | None
    """Null if the source could not be listed."""
    type: str
    """As in a problem document."""
    detail: str


class ImportSummary(Answer):
    id: str
    gallery: str
    state: ImportState = "queued"
    """`done` means that every item was tried: see `failed`."""
    created: datetime
    updated: datetime
    total: int | None = None
    """Null until the prefixes and folders are listed."""
    succeeded: int = 0
    """Videos that are searchable now, whether new or unchanged."""
    failed: int = 0
    paused: str | None = None
    """Why it is waiting. It goes on by itself once that has passed."""

    @property
    def finished(self) -> bool:
        return self.state in ("done", "cancelled")


class ImportStatus(ImportSummary):
    errors: list[ItemError] = []
    """The first 10,000 failures."""


class ServerInfo(Answer):
    version: str
    profile: str
    policy: str
    """The policy of a search that names none."""
    policies: list[str]
    needs_key: bool
    scope: Scope
    """What the caller may do."""
    fetches: bool
    """Whether `video_url` and imports have an allow-list."""
    limits: dict[str, int | float]
    """The `limits` settings, in bytes, seconds and counts."""

    @classmethod
    def of(cls, settings: "Settings", **given: Any) -> Self:
        known = {"version": version("covrage"), "profile": settings.profile, "policy": settings.policy_named().name}
        return cls(**known | given, policies=[*PRESETS], limits=settings.limits.model_dump())


class Session(Answer):
    seconds: int
    """How long the cookie is good for. Ask again before then."""


class Health(Answer):
    status: Literal["ok"] = "ok"


class Frame(Answer):
    time: float
    """Seconds from the clip's start."""
    image: str
    """A `data:` URL."""


class StageFrames(Answer):
    duration: float
    frames: list[Frame]

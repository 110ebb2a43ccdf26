"""What the HTTP API and its client say to each other, beyond the library's own queries and results."""

from datetime import datetime
from importlib.metadata import version
from typing import TYPE_CHECKING, Any, Literal, Self

from pydantic import Field, JsonValue

from cascade.common.schema import Strict
from cascade.format.origins import SentPlace, Sha256, Stamp
from cascade.jobs.messages import MAX_URL_CHARACTERS
from cascade.jobs.messages import ImportRequest as ImportRequest
from cascade.jobs.messages import ImportSource as ImportSource
from cascade.jobs.messages import ImportStatus as ImportStatus
from cascade.jobs.messages import ImportSummary as ImportSummary
from cascade.jobs.messages import ItemError as ItemError
from cascade.jobs.messages import JobStatus as JobStatus
from cascade.jobs.messages import JobSummary as JobSummary
from cascade.policy import PRESETS
from cascade.queries import Query
from cascade.results import Answer
from cascade.transcripts import Transcript

if TYPE_CHECKING:
    from cascade.settings import Settings

EVENT_STREAM = "text/event-stream"
PARQUET = "application/vnd.apache.parquet"
WARNINGS_HEADER = "Covrage-Warnings"

Scope = Literal["read", "write"]


class SearchRequest(Query):
    """An edit, a source or both."""

    video_url: str | None = Field(None, max_length=MAX_URL_CHARACTERS)
    """A source for the server to fetch: a URL, an object in a bucket or a path, within its allow-list."""


class SearchesRequest(Strict):
    queries: list[dict[str, Any]] = Field(min_length=1, max_length=1000, fail_fast=True)
    """Each is the JSON body of one search."""


class VideoPatch(Strict):
    metadata: dict[str, JsonValue] | None
    """A JSON merge patch: objects are merged, a null removes its key, and any other value replaces what was there."""


class TranscriptList(Answer):
    transcripts: list[Transcript]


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
    remote: dict[str, str] = {}
    """The roles that are sent to a model server, each with its model's name."""
    relevance_bands: list[float] = []
    """The relevances above which a match is possible, fair and strong. Empty unless the reranker's scale is known."""

    @classmethod
    def of(cls, settings: "Settings", **given: Any) -> Self:
        known = {"version": version("covrage"), "profile": settings.profile, "policy": settings.policy_named().name}
        remote = {str(role): model for role, model in settings.remote.models.items()}
        given["relevance_bands"] = settings.relevance_bands
        return cls(**known | given, policies=[*PRESETS], limits=settings.limits.model_dump(), remote=remote)


class LinkRequest(Strict):
    ids: list[str] = Field(max_length=1000)
    """The ids of clips or videos."""
    seconds: int = Field(900, ge=1, le=86_400)
    """How long the links are good for."""


class ClipLinks(Answer):
    """Each link is a path on this server. The clients make it a whole URL."""

    id: str
    thumbnail: str
    clip: str
    """The clip alone, as an MP4 that is cut for each request."""
    media: str
    """The whole video, in which a player can seek."""


class Links(Answer):
    links: list[ClipLinks]
    expires: datetime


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

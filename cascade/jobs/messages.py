"""What a caller asks of a job, and is told about it."""

import operator
from datetime import datetime
from typing import Annotated, Literal

from pydantic import AfterValidator, Field, JsonValue

from cascade.common.schema import Strict
from cascade.records import Reindexed, Repaired, Transcribed
from cascade.results import Answer

JobState = Literal["queued", "running", "cancelling", "done", "cancelled", "failed"]
GalleryJobKind = Literal["reindex", "repair", "drop", "transcribe"]
JobKind = Literal["import", GalleryJobKind]
Report = Reindexed | Repaired | Transcribed

Glob = Annotated[str, Field(max_length=1024)]

MAX_URL_CHARACTERS = 8192
FINISHED = ("done", "cancelled", "failed")


class ImportSource(Strict):
    url: str = Field(min_length=1, max_length=MAX_URL_CHARACTERS)
    """A video's URL; or an object, a prefix, a server file or a server folder."""
    id: str | None = None
    """The video's id; by default, its file name. Under a prefix or folder, it goes before each relative path."""
    metadata: dict[str, JsonValue] | None = None
    """Given to each video from this source."""


def _within_limit(source: ImportSource | str) -> ImportSource | str:
    """Checks a source's length. Calling Python for each source also lets other threads run during a long list."""
    if isinstance(source, str) and len(source) > MAX_URL_CHARACTERS:
        raise ValueError(f"a source may have at most {MAX_URL_CHARACTERS} characters")
    return source


class ImportRequest(Strict):
    sources: list[Annotated[ImportSource | str, AfterValidator(_within_limit)]] = Field(min_length=1, fail_fast=True)
    """A text stands for a source with only a `url`."""
    replace: bool = False
    """Replace a video whose id holds other content, instead of reporting it."""
    link: bool = False
    """Leave the originals in their bucket or folder, instead of copying them into the store."""
    prune: bool = False
    """Then remove the linked videos from under these prefixes and folders whose originals are no longer there."""
    # These four are left out when they are not used, so that an earlier release can still read the request.
    exclude: list[Glob] = Field([], max_length=100, exclude_if=operator.not_)
    """Pass over the names and paths within a folder or prefix that match one of these patterns."""
    rehash: bool = Field(False, exclude_if=operator.not_)
    """Read every file, even if its size and time are unchanged."""
    photos: bool = Field(False, exclude_if=operator.not_)
    """Also take the still pictures within a folder or prefix."""
    transcribe: bool = Field(False, exclude_if=operator.not_)
    """Also transcribe the videos that have no words."""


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
    state: JobState = "queued"
    """`done` means that every item was tried: see `failed`."""
    created: datetime
    updated: datetime
    total: int | None = None
    """Null until the prefixes and folders are listed."""
    succeeded: int = 0
    """Videos that are searchable now, whether new or unchanged."""
    failed: int = 0
    removed: int = 0
    """Linked videos that were taken out, because their files were moved or, with `prune`, deleted."""
    paused: str | None = None
    """Why it is waiting. It goes on by itself once that has passed."""
    error: str | None = None
    """What ended it, in the state `failed`."""

    @property
    def finished(self) -> bool:
        return self.state in FINISHED


class ImportStatus(ImportSummary):
    errors: list[ItemError] = []
    """The first 10,000 failures."""
    notes: list[str] = []
    """What the user should know, such as a folder whose files got other ids than their paths."""


class JobSummary(Answer):
    id: str
    gallery: str
    kind: JobKind
    state: JobState
    """`done` means that it came to its end: see `failed`."""
    created: datetime
    updated: datetime
    done: int
    """Videos that it has dealt with, failures included. A re-indexing fills Milvus after this has reached `total`."""
    total: int | None
    """Null until they are counted."""
    failed: int
    paused: str | None
    """Why it is waiting. It goes on by itself once that has passed."""
    error: str | None = None
    """What ended it, in the state `failed`."""

    @property
    def finished(self) -> bool:
        return self.state in FINISHED


class JobStatus(JobSummary):
    report: Report | None = None
    """Of a re-indexing, a repair or a transcription that is done."""
    errors: list[ItemError] = []
    """An import's first 10,000 failures."""


class JobList(Answer):
    jobs: list[JobSummary]
    """The newest first."""

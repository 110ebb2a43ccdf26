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


TranscriptOrigin = Literal["upload", "sidecar", "embedded", "speech"]


class TranscriptInfo(Answer):
    name: str
    origin: TranscriptOrigin
    language: str | None
    cues: int
    """How many it has. None at all means that a model listened to the video and heard no words."""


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
    recorded: str | None = None
    """When it was recorded, by the camera's clock, if the file says."""
    transcripts: list[TranscriptInfo] = []


class Original(Answer):
    """A video's file, as an editing program needs to know it."""

    url: str
    """A `file:` or bucket URL. A server gives its own download address instead."""
    duration: float
    """Seconds."""
    frame_rate: float
    timecode: str | None
    """The first frame's timecode, if the file has one. A semicolon before the frames means drop-frame."""
    sound: bool


class Added(Answer):
    outcome: Literal["added", "replaced", "updated", "unchanged"]
    """`updated` means the same content, with new metadata or with its original now stored."""
    video: VideoInfo


class VideoPage(Answer):
    videos: list[VideoInfo]
    next: str | None
    """Pass as `after` for the next page; null on the last."""
    warnings: list[str] = []
    """What may be misread, such as a filter's key that no video has."""


KeyKind = Literal["text", "number", "date", "boolean", "list"]


class KeyInfo(Answer):
    key: str
    """As a filter names it. The built-in keys begin with `$`."""
    kind: KeyKind
    """The kind of most of its values, or `list` if any video has a list there."""
    values: list[str | bool | int | float]
    """Up to 50 of its values, the most common first."""
    min: int | float | str | None = None
    """The least value, if the values are numbers or dates."""
    max: int | float | str | None = None


class GalleryKeys(Answer):
    keys: list[KeyInfo]
    complete: bool
    """False if these come from a sample of a large gallery, or if it has too many keys to list."""


class GalleryInfo(Answer):
    name: str
    profile: str
    videos: int
    clips: int
    error: str | None = None
    """In the list of galleries, why this one cannot be used. Its profile is then empty, and its counts are 0."""


class Problem(Answer):
    id: str
    """The video, or the key of a record that cannot be read."""
    error: str


class Repaired(Answer):
    videos: int = 0
    """Videos in the store."""
    restored: int = 0
    """Videos that Milvus lacked, or had in an older state."""
    removed: int = 0
    """Videos that only Milvus had."""
    orphans: int = 0
    """Folders that belonged to no video, and were deleted."""
    mended: list[Problem] = []
    """What was damaged, and has been made anew."""
    problems: list[Problem] = []
    """What is still damaged, each with what to do about it."""


class Reindexed(Answer):
    finished: bool
    """If false, the gallery is as it was, and the next run goes on from here."""
    videos: int
    embedded: int
    """Videos embedded in this run."""
    problems: list[Problem] = []


class Transcribed(Answer):
    videos: int
    """Videos that were looked at. Those that had words, or had been heard before, are in no other count."""
    transcribed: int
    """Videos that gained words."""
    silent: int
    """Videos in which nothing is said. They are not heard again."""
    problems: list[Problem] = []


class Indexed(Answer):
    """The report of `index`. Each file is in one of the first five counts, or in `failed`."""

    added: int = 0
    replaced: int = 0
    updated: int = 0
    unchanged: int = 0
    moved: int = 0
    removed: int = 0
    """Videos that `prune` took out."""
    missing: int = 0
    """Linked videos that stay in the gallery, although their files are gone."""
    failed: list[Problem] = []
    total: int | None = None
    """The number of files, or null until they are listed."""
    notes: list[str] = []
    """What the user should know, such as files that were left out, or that got another id than their path."""

    @property
    def done(self) -> int:
        return self.added + self.replaced + self.updated + self.unchanged + self.moved + len(self.failed)

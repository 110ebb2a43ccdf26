"""Stored format 1: what the store holds, and under which keys."""

import hashlib
import posixpath
import re
import time
import uuid
from datetime import datetime
from typing import Annotated, Self

from pydantic import BaseModel, ConfigDict, Field, JsonValue, ValidationError
from pydantic_core import from_json

from cascade.errors import ConflictError, StorageError, explain
from cascade.errors import DamageError as DamageError
from cascade.footage import FramePolicy, View, check_command
from cascade.format.names import clip_id
from cascade.records import ClipInfo, TranscriptInfo, VideoInfo
from cascade.settings.video import Lengths

FORMAT = 1

Token = Annotated[str, Field(pattern=r"^[0-9a-f]{32}$")]


def new_token() -> str:
    return uuid.uuid4().hex


class Stored(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, use_attribute_docstrings=True)

    def encode(self) -> bytes:
        return self.model_dump_json().encode()

    @classmethod
    def decode(cls, data: bytes, key: str) -> Self:
        try:
            values = from_json(data, allow_inf_nan=False)
            if isinstance(values, dict) and isinstance(found := values.get("format"), int) and found > FORMAT:
                raise ConflictError(
                    f"{key} is in stored format {found}, and this covrage reads only up to {FORMAT}; upgrade covrage"
                )
            return cls.model_validate(values)
        except ValueError as error:
            cause = explain(error) if isinstance(error, ValidationError) else "it is not JSON"
            raise DamageError(f"{key} in the store is damaged: {cause}") from None


class SupersededError(ConflictError):
    """The gallery has been re-indexed or recreated, so this generation is no longer current."""


class LostIndexError(StorageError):
    """Milvus answers, but no longer has the gallery's collection."""


class Recipe(Stored):
    """Everything that shapes a gallery's vectors and frames."""

    profile: str
    dimension: int
    model: dict[str, JsonValue]
    """The embedder's own fingerprint."""
    frames: FramePolicy
    splitting: Lengths
    at_shots: bool | None = None
    """False if windows were asked for. None in a gallery from before there was a choice, which has windows too."""
    short_videos: bool = False
    """A video that is too short for windows is still split at its shots."""


class Generation(Stored):
    """A gallery's contents under one recipe. Re-indexing builds the next one beside it."""

    gallery: str
    id: Token = Field(default_factory=new_token)
    recipe: Recipe

    @property
    def folder(self) -> str:
        return generation_folder(self.gallery, self.id)

    @property
    def spare_key(self) -> str:
        return spare_key(self.gallery, self.id)

    def record_key(self, video: str) -> str:
        return self.record_key_of(digest(video))

    def record_key_of(self, video_digest: str) -> str:
        return f"{self.folder}/videos/{video_digest}.json"

    def content_folder(self, record: "Record") -> str:
        return self.content_of(record.id, record.content)

    def content_of(self, video: str, content: str) -> str:
        return f"{self.folder}/content/{digest(video)}/{content}"

    def clip_key(self, video: str, content: str, number: int) -> str:
        return f"{self.content_of(video, content)}/{number}"

    def vectors_key(self, record: "Record") -> str:
        return f"{self.content_folder(record)}/vectors.f32"

    def original_key(self, record: "Record") -> str:
        return f"{self.content_folder(record)}/original"

    def scan_key(self, record: "Record") -> str:
        return f"{self.content_folder(record)}/scan.json.z"

    def words_key(self, record: "Record") -> str:
        assert record.words is not None
        return f"{self.content_folder(record)}/words/{record.words.file}.jsonl"

    def playable_key(self, record: "Record") -> str:
        return f"{self.content_folder(record)}/playable.mp4"


class Manifest(Stored):
    # The aliases are the keys in the store.
    model_config = ConfigDict(serialize_by_alias=True)

    format: int = FORMAT
    current: Generation
    ready: bool = False
    """False until the current generation's collection has been created in Milvus."""
    next: Generation | None = None
    """The generation that an unfinished re-indexing is building."""
    switch_token: Token | None = Field(default=None, alias="quiet")
    """Re-indexing sets this before it catches up. Any write changes it, so that re-indexing catches up again."""
    writes_paused_until: float | None = Field(default=None, alias="closing")
    """Until this time, new writes wait, so that re-indexing can catch up with them and switch."""


class Spare(Stored):
    """A generation's own copy of what the manifest says about it, from which `repair` restores a lost manifest."""

    generation: Generation
    building: bool = False
    """A re-indexing has not switched to it yet."""
    written: float = Field(default_factory=time.time)


class Link(Stored):
    """The location of an original that was not copied into the store."""

    place: str
    """A file: URI or a bucket's URL."""
    modified: int | None = None
    """A file's modification time, in nanoseconds."""
    etag: str | None = None
    """An object's ETag."""
    mount: str | None = None
    """The mount point that a file was under, as a file: URI, which tells an absent drive from a deleted file."""

    def origin(self) -> "Origin":
        stamp = self.etag or ("" if self.modified is None else str(self.modified))
        return Origin(place=plain_place(self.place), stamp=stamp)


class Origin(Stored):
    """Where a video was found, and a stamp (an ETag or a modification time) that changes when the file does."""

    place: str = ""
    stamp: str = ""


class Words(Stored):
    """Names the file that holds a video's transcripts. It is the same in every generation."""

    file: Token = Field(default_factory=new_token)
    checksum: int
    transcripts: list[TranscriptInfo]


class Record(Stored):
    """One video. Writing the record adds the video, so it is written after all the files that it names."""

    format: int = FORMAT
    id: str
    revision: Token = Field(default_factory=new_token)
    """A random token that is replaced at every change."""
    content: Token
    """The name of the folder that holds the video's clips."""
    sha256: str
    size: int
    duration: float
    width: int
    height: int
    media_type: str
    plays_in_browsers: bool
    link: Link | None
    added: datetime
    metadata: dict[str, JsonValue]
    clips: list[tuple[float, float]] = Field(min_length=1)
    warnings: list[str]
    origin: Origin | None = None
    """Where a copy in the store came from."""
    recorded: str | None = None
    """When it was recorded, by the camera's clock, in ISO form with no zone."""
    dated_by_sidecar: bool = Field(default=False, exclude_if=lambda is_so: not is_so)
    """`recorded` came from a Google Takeout file, and so is in UTC."""
    checksums: dict[str, int] = {}
    """For each kind of stored file, the sum of the files' checksums. Records of earlier releases have none."""
    damaged: bool = False
    """A repair found files missing or damaged, so adding the same content again writes them anew."""
    words: Words | None = Field(default=None, exclude_if=lambda words: words is None)
    """None if the video has no transcript, and no model has listened to it."""
    sidecars: str = Field(default="", max_length=200, exclude_if=lambda stamp: not stamp)
    """A stamp of the files beside the video as they were last read, by which a sync sees that they have changed."""

    @property
    def transcripts(self) -> list[TranscriptInfo]:
        return self.words.transcripts if self.words else []

    def found_at(self) -> Origin:
        return self.link.origin() if self.link else self.origin or Origin()

    def clip(self, number: int) -> ClipInfo:
        start, end = self.clips[number]
        return ClipInfo(id=clip_id(self.id, start, end, len(self.clips)), start=start, end=end)

    def info(self) -> VideoInfo:
        shared = {name: getattr(self, name) for name in VideoInfo.model_fields}
        return VideoInfo(**{**shared, "clips": [self.clip(number) for number in range(len(self.clips))]})


def plain_place(place: str) -> str:
    """Removes `.` and `..` from a file: URI, so that one file has one URI."""
    return "file://" + posixpath.normpath(place[7:]) if place.startswith("file:///") and "/." in place else place


def is_token(text: str) -> bool:
    return re.fullmatch("[0-9a-f]{32}", text) is not None


def is_words_key(key: str) -> bool:
    return key.split("/")[-2] == "words"


def digest_of(video_or_key: str) -> str:
    """Returns the digest of a video, given its id or, where the id is not known, the key of its record."""
    key = re.fullmatch(r"galleries/[^/]+/[0-9a-f]{32}/videos/([^/]+)\.json", video_or_key)
    return key[1] if key else digest(video_or_key)


def digest(video: str) -> str:
    return hashlib.sha256(video.encode()).hexdigest()[:40]


def manifest_key(gallery: str) -> str:
    return f"galleries/{gallery}/manifest.json"


def generation_folder(gallery: str, generation: str) -> str:
    return f"galleries/{gallery}/{generation}"


def spare_key(gallery: str, generation: str) -> str:
    return f"{generation_folder(gallery, generation)}/generation.json"


def check_advice(gallery: str) -> str:
    """Returns the end of every message about a damaged video."""
    return f"; run {check_command(gallery)}"


def pack_key(clip_key: str, view: View) -> str:
    return f"{clip_key}/{view.pack}.pack"


def features_key(clip_key: str) -> str:
    return f"{clip_key}/features"


def thumbnail_key(clip_key: str) -> str:
    return f"{clip_key}/thumbnail.jpg"

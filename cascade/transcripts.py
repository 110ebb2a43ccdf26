"""What is said in a video, and when: the same for the library, the CLI, the client and HTTP."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Annotated, Self, get_args

from pydantic import AfterValidator, ConfigDict, Field, field_validator, model_validator, with_config

from cascade.common.schema import Strict
from cascade.records import TranscriptOrigin

MOST_TRANSCRIPTS = 100


def _encodable(text: str) -> str:
    try:
        text.encode()
    except UnicodeEncodeError:
        raise ValueError("it holds bytes that are not UTF-8") from None
    return text


Text = Annotated[str, AfterValidator(_encodable)]
Seconds = Annotated[float, Field(ge=0, allow_inf_nan=False)]


# A long video has a great many words, and a dataclass takes a fraction of a model's memory.
@with_config(ConfigDict(extra="forbid", revalidate_instances="always"))
@dataclass(frozen=True, slots=True)
class Word:
    start: Seconds
    end: Seconds
    text: Text


class Cue(Strict):
    """A subtitle, or a sentence that was heard."""

    start: Seconds
    """Seconds into the video."""
    end: Seconds
    text: Text
    """Plain text."""
    words: tuple[Word, ...] = ()
    """The times of the words of `text`, in order, where they are known."""

    @model_validator(mode="after")
    def _ends_after_start(self) -> Self:
        for timed in list[Cue | Word]([self, *self.words]):
            if timed.end < timed.start:
                raise ValueError(f"{timed.text[:40]!r} ends at {timed.end:g} s, before its start at {timed.start:g} s")
        return self


class Transcript(Strict):
    """One subtitle file or track, or what a model heard. A video has one transcript for each origin and name."""

    name: Text = Field("", max_length=1024)
    """Tells a video's transcripts apart, such as those in two languages."""
    origin: TranscriptOrigin = "upload"
    """Sent through the API, read from a file beside the video or a track inside it, or recognised in its sound."""
    language: Text | None = Field(None, max_length=64)
    cues: tuple[Cue, ...]
    """They are put in order of time, and blank ones are left out."""

    @field_validator("cues")
    @classmethod
    def _in_order(cls, cues: tuple[Cue, ...]) -> tuple[Cue, ...]:
        return tuple(sorted((cue for cue in cues if cue.text.strip()), key=lambda cue: cue.start))


def merged(old: Iterable[Transcript], new: Iterable[Transcript] = ()) -> list[Transcript]:
    """Returns the transcripts that a video keeps, in order. Each new one replaces the old of its origin and name.

    Subtitles outrank recognised speech. An empty transcript is kept only to say that a model heard nothing.
    """
    latest = {(it.origin, it.name): it for it in (*old, *new)}.values()
    kept = [it for it in latest if it.origin != "speech" and it.cues] or [it for it in latest if it.origin == "speech"]
    return sorted(kept, key=lambda it: (get_args(TranscriptOrigin).index(it.origin), it.name))

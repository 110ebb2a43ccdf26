"""What an export is asked for, and what it reports."""

from pathlib import Path
from typing import Literal

from pydantic import Field

from cascade.common.schema import Strict
from cascade.records import Problem
from cascade.results import Answer

TimelineFormat = Literal["otio", "xml", "edl"]


class Pick(Strict):
    """A part of a video to hand over."""

    id: str
    """A clip's id, a video's id, or `VIDEO#t=START,END` with any range in seconds."""
    gallery: str | None = None
    """Left out, it is the call's gallery, which over HTTP is `default`."""
    start: float | None = Field(None, ge=0)
    """Another start than the id's, in seconds into the video."""
    end: float | None = Field(None, gt=0)
    """Another end than the id's."""


class Exported(Answer):
    """The report of `export`."""

    clips: dict[str, Path] = {}
    """The saved files, keyed by the pick's id. A pick from another gallery than the call's has `GALLERY:` in front."""
    picture: Path | None = None
    """The contact sheet of a search's result."""
    timeline: Path | None = None
    failed: list[Problem] = []
    warnings: list[str] = []


class TimelineRequest(Strict):
    picks: list[Pick] = Field(min_length=1, max_length=1000)
    """In the timeline's order, from any galleries."""
    format: TimelineFormat = "otio"
    """OpenTimelineIO, Final Cut 7 XML or a CMX 3600 EDL."""
    name: str = Field("picks", max_length=1000)
    media_folder: str = Field("", max_length=1000)
    """Where the editing machine has the videos. Each clip points at its video's id as a path below this folder."""
    append_to: str = ""
    """The text of a timeline in this format, which is returned with the picks at its end."""


class TimelineFile(Answer):
    file_name: str
    text: str | None
    """To be saved as UTF-8. It is null if every pick failed."""
    failed: list[Problem]
    """The picks that were left out."""
    warnings: list[str]

"""The contents of a video's sidecars, on their way to the gallery. They are parsed there, and not in a client."""

from pathlib import Path
from typing import Annotated, Self

from pydantic import ConfigDict, Field

from cascade.common.schema import Strict
from cascade.errors import InputError, LimitError
from cascade.format.names import MAX_ID_BYTES
from cascade.transcripts import MOST_TRANSCRIPTS

MOST_BYTES = 16 << 20
"""The most that a video's sidecars may hold together."""
MOST_FILES = MOST_TRANSCRIPTS // 2
SIDECAR, TRACK = "sidecar: ", "subtitles: "
"""How a video's warnings begin that are about the files beside it, and about the text tracks inside it."""


class SidecarFile(Strict):
    """A subtitle file or, if its name ends in `.json`, a Google Takeout file."""

    model_config = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64")

    name: str = Field(min_length=1, max_length=MAX_ID_BYTES)
    data: bytes = b""
    error: str = Field("", max_length=1000)
    """Why the file could not be read. What the video has from it is then kept."""

    @classmethod
    def read(cls, path: Path, name: str) -> Self:
        if not 0 < len(name) <= MAX_ID_BYTES:
            raise InputError(f"the name of a subtitle file must have from 1 to {MAX_ID_BYTES:,} characters")
        try:
            if not path.is_file():
                raise InputError(
                    f"cannot read {name}: " + ("it is not a regular file" if path.exists() else "there is no such file")
                )
            with path.open("rb") as file:
                data = file.read(MOST_BYTES + 1)
        except OSError as error:
            raise InputError(f"cannot read {name}: {error.strerror}") from None
        if len(data) > MOST_BYTES:
            raise too_large()
        return cls(name=name, data=data)


class Sidecars(Strict):
    """Files for a video that the gallery has."""

    id: str
    files: list[SidecarFile] = Field(max_length=MOST_FILES)
    stamp: Annotated[str, Field(pattern=r"^[ -~]*$", max_length=200)] | None = None
    """With a stamp, these are all the files beside the video, and one that is broken gives a warning. Without, they are
    added to what the video has, and one that is broken is refused."""
    read_tracks: bool = False
    """Also read the text tracks inside the original, which an earlier release left out."""


def too_large() -> LimitError:
    return LimitError(f"a video's subtitles may have {MOST_BYTES >> 20} MiB and {MOST_FILES} files in all")

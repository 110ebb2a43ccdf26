"""File names made from ids, which may hold any text."""

import re
import unicodedata
from collections.abc import Iterator
from itertools import count
from pathlib import Path, PurePath, PurePosixPath, PureWindowsPath
from tempfile import TemporaryDirectory

from cascade.format.names import video_of

# File systems allow 255 bytes, and a rank, a range and a number may still be added.
_NAME_BYTES = 160


def base_name(video: str) -> str:
    return re.split(r"[/\\]", video.rstrip("/\\"))[-1]


def stem_of(clip_id: str) -> str:
    """The video's name and the clip's range, in characters that mean nothing to a file system or a shell."""
    video = video_of(clip_id)
    name = re.sub(r"\.[A-Za-z0-9]{2,4}\Z", "", unicodedata.normalize("NFC", base_name(video)))
    kept = "".join(c if c == "-" or unicodedata.category(c)[0] in "LMN" else " " for c in name)
    stem = "_".join(kept.split()).strip("-").encode()[:_NAME_BYTES].decode(errors="ignore") or "clip"
    seconds = clip_id.removeprefix(video).removeprefix("#t=").replace(",", "-")[:40]
    return f"{stem}_{seconds}s" if seconds else stem


def path_in(folder: str, video: str) -> PurePath:
    """The video's id as a path below a folder on the editor's machine, which may run Windows."""
    parts = [part for part in re.split(r"[/\\]", video) if part.strip(".")] or ["clip"]
    if PureWindowsPath(folder).drive:
        return PureWindowsPath(folder, *(part.replace(":", "_") for part in parts))
    return PurePosixPath(folder, *parts)


def unfinished_folder(folder: Path) -> "TemporaryDirectory[str]":
    """Returns a hidden folder within `folder`, from which `place` can move a finished file in one step."""
    return TemporaryDirectory(prefix=".covrage-", dir=folder)


def numbered(wanted: Path) -> Iterator[Path]:
    """Yields the wanted name, and then that name with each number from 2."""
    yield wanted
    yield from (wanted.with_stem(f"{wanted.stem}_{number}") for number in count(2))


def place(file: Path, wanted: Path) -> Path:
    """Moves a file to the wanted name or, if that is taken, to the first free name with a number."""
    for free in numbered(wanted):
        try:
            free.touch(exist_ok=False)
        except FileExistsError:
            continue
        return file.replace(free)
    raise AssertionError

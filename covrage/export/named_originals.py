"""Gives a timeline an original that an editing program can open, and find again after a move."""

import filecmp
import re
import shutil
from pathlib import Path

import av

from cascade.errors import InputError
from cascade.files.links import path_of
from covrage.export.names import base_name, numbered, place, stem_of, unfinished_folder

_ENDINGS = {"mov": ".mp4", "matroska": ".mkv", "mpegts": ".ts", "mpeg": ".mpg", "image2": ".jpg", "jpeg": ".jpg"}


def named_original(video: str, url: str, folder: Path) -> Path:
    """Returns the file at a `file:` URL, or its copy in `folder` if its name has no ending.

    The store calls all its originals `original`, and moves them at a re-indexing. The copy is not a hard link, because
    editing programs write their notes into the files that they open.
    """
    if (source := path_of(url)).suffix:
        return source
    try:
        wanted = folder / f"{stem_of(video)}{_ending(video, source)}"
        for earlier in numbered(wanted):
            if not earlier.exists():
                break
            if filecmp.cmp(earlier, source, shallow=False):
                return earlier
        folder.mkdir(exist_ok=True)
        with unfinished_folder(folder) as unfinished:
            return place(Path(shutil.copyfile(source, Path(unfinished) / "copy")), wanted)
    except (OSError, av.FFmpegError) as error:
        raise InputError(f"cannot copy the original of {video!r} to {folder}: {error.strerror}") from None


def _ending(video: str, source: Path) -> str:
    if found := re.search(r"\.(?=[0-9]*[A-Za-z])[A-Za-z0-9]{2,4}\Z", base_name(video)):
        return found[0]
    with av.open(source) as container:
        name = container.format.name.partition(",")[0].removesuffix("_pipe")
    return _ENDINGS.get(name, f".{name}")

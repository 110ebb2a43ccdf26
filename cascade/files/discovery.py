"""Finds the videos in files, folders and bucket prefixes, and gives each its id."""

import asyncio
import os
import re
from collections.abc import AsyncIterator, Iterable, Iterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from cascade.common.scratch import scratch_folder
from cascade.errors import CovrageError, IdTakenError, InputError, NotFoundError, VideoError
from cascade.files.video_file import check_size
from cascade.settings import Settings
from cascade.storage.store import is_bucket

_VIDEO_ENDING = re.compile(
    r"\.(3g2|3gp|asf|avi|divx|dv|f4v|flv|gif|h?26[45]|hevc|ivf|m[124]v|m2ts?|mjpeg|mkv|mod|mov|mp4|mpe|mpe?g|mts|mxf"
    r"|nut|og[mv]|qt|rm|rmvb|tod|ts|vob|webm|wmv|wtv|y4m)\Z",
    re.IGNORECASE,
)
# Kept by operating systems and network drives, with copies of videos inside.
_SYSTEM_FOLDERS = frozenset(
    {"__macosx", "@eadir", "$recycle.bin", "#recycle", "system volume information", "lost+found"}
)


@dataclass(frozen=True)
class Found:
    id: str
    place: str
    """A path, or an object's URL."""
    size: int = 0
    error: CovrageError | None = None
    """Why it cannot be indexed, if that is known already."""


async def find(places: Iterable[str | Path], settings: Settings, ignored: list[str] | None = None) -> list[Found]:
    """A file that is named is always taken. Of a folder, `ignored` is given the visible files that are not videos."""
    ignored = [] if ignored is None else ignored
    store = Path(settings.store.url or settings.data_dir / "store")
    own = {store / "galleries", settings.data_dir / "milvus"}
    found: list[Found] = []
    for place in dict.fromkeys(map(str, places)):
        if is_bucket(place):
            found += await _in_bucket(place, settings, ignored)
        else:
            path = Path(place.removeprefix("file://")).expanduser()
            found += await asyncio.to_thread(_on_disk, path, own, ignored)
    return list(_without_repeats(found))


@asynccontextmanager
async def fetched(found: Found, settings: Settings) -> AsyncIterator[Path]:
    """The video as a file on this machine."""
    if found.error:
        raise found.error
    if not is_bucket(found.place):
        yield Path(found.place)
        return
    from cascade.storage.bucket import open_object

    check_size(found.size, settings.limits.video_bytes)
    bucket, key = open_object(found.place, settings.store)
    with scratch_folder() as folder:
        await bucket.download(key, folder / "video")
        yield folder / "video"


def is_video(name: str) -> bool:
    return _VIDEO_ENDING.search(name) is not None


def _is_hidden(name: str) -> bool:
    return name.startswith(".") or name.lower() in _SYSTEM_FOLDERS


def _on_disk(path: Path, own: set[Path], ignored: list[str]) -> list[Found]:
    if not path.is_dir():
        return [_file(path.name or str(path), path)]
    return list(_walk(path, "", {folder.expanduser().resolve() for folder in own}, ignored))


def _walk(folder: Path, prefix: str, seen: set[Path], ignored: list[str]) -> Iterator[Found]:
    """`seen` ends loops of links, and keeps the store's own copies out."""
    if (real := folder.resolve()) in seen:
        return
    try:
        entries = sorted(os.scandir(folder), key=lambda entry: entry.name)
    except OSError as error:
        yield Found(prefix or str(folder), str(folder), error=InputError(f"cannot read the folder: {error.strerror}"))
        return
    for entry in entries:
        if _is_hidden(entry.name):
            continue
        if os.path.isdir(entry):  # noqa: PTH112 - it is false, not an error, for a loop of links
            yield from _walk(Path(entry), f"{prefix}{entry.name}/", seen | {real}, ignored)
        elif is_video(entry.name):
            yield _file(prefix + entry.name, Path(entry))
        else:
            ignored.append(prefix + entry.name)


def _file(video_id: str, path: Path) -> Found:
    try:
        return Found(video_id, str(path.absolute()), path.stat().st_size)
    except OSError as error:
        cause = "there is no such file or folder" if isinstance(error, FileNotFoundError) else error.strerror
        return Found(video_id, str(path.absolute()), error=VideoError(f"{path}: {cause}"))


async def _in_bucket(url: str, settings: Settings, ignored: list[str]) -> list[Found]:
    from cascade.storage.bucket import open_object

    bucket, prefix = open_object(url, settings.store)
    own = f"{(settings.store.url or '').rstrip('/')}/galleries/"
    sizes, found = await bucket.sizes(prefix), []
    for key, size in sorted(sizes.items()):
        name = key.removeprefix(prefix).lstrip("/")
        if any(map(_is_hidden, name.split("/"))) or f"{bucket.url}/{key}".startswith(own):
            continue
        if is_video(name):
            found.append(Found(name, f"{bucket.url}/{key}", size))
        else:
            ignored.append(name)
    if sizes or not prefix:
        return found
    try:
        return [Found(prefix.rpartition("/")[2], f"{bucket.url}/{prefix}", await bucket.size(prefix))]
    except NotFoundError:
        return [Found(url, url, error=NotFoundError(f"there is nothing at {url}"))]


def _without_repeats(found: list[Found]) -> Iterator[Found]:
    first: dict[str, Found] = {}
    for one in found:
        earlier = first.setdefault(one.id, one)
        if earlier is one:
            yield one
        elif earlier.place != one.place:
            cause = f"{one.place} would get the same id as {earlier.place}; index a folder that holds both"
            yield replace(one, error=one.error or IdTakenError(cause))

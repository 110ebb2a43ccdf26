"""Finds the videos in files, folders and bucket prefixes, and gives each its id."""

import asyncio
import os
import re
import sys
from collections.abc import AsyncIterator, Iterable, Iterator, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from itertools import accumulate
from pathlib import Path

from cascade.common.scratch import scratch_folder
from cascade.errors import CovrageError, IdTakenError, InputError, NotFoundError, VideoError
from cascade.files.video_file import check_size
from cascade.settings import Settings
from cascade.storage.store import is_bucket

# .lrv and .lrf are left out, because they are a camera's small copies of its real videos.
_VIDEO_ENDING = re.compile(
    r"\.(360|3g2|3gp2?|3gpp2?|amv|apv|asf|av1|avc|avi|bik|cine|dav|dif|divx|dv|dvr-ms|evo|f4v|flv|gif|gxf|h26[13]"
    r"|h?26[456]|hevc|ifv|insv|ismv|ivf|lxf|m[124]v|m2p|m2ts?|mjpe?g|mk3d|mkv|mod|mov|mp[24]v|mp4|mpe|mpe?g[124]?|mpv|mqv"
    r"|mts|mxf|n[su]v|nut|obu|og[mv]|osv|qt|rm|rmvb|tod|tr?p|tt?s|vc1|vob|vro|vvc|webm|wmv?|wtv|xvid|y4m)\Z",
    re.IGNORECASE,
)
# A camera's raw files are left out, because they cannot be decoded.
_PHOTO_ENDING = re.compile(
    r"\.(a?png|avif|bmp|dpx|hei[cf]|hif|insp|j2k|jfif|jp2|jpe|jpe?g|mpo|p[gp]m|qoi|tiff?|webp)\Z", re.IGNORECASE
)
# Operating systems and network drives keep these folders, which can hold copies of videos.
_SYSTEM_FOLDER = re.compile(
    r"__macosx|@eadir|@recycle|@recently-snapshot|@transcode|@sharebin|#recycle|#snapshot|~snapshot|\$recycle\.bin"
    r"|recycler|network trash folder|system volume information|lost\+found",
    re.IGNORECASE,
)
IMPORT_PAGE = 10_000
_ODD_KEY = "a key with `//` or a control character cannot be read; rename it"
_CONTROL = re.compile(r"[\x00-\x1f\x7f]")


@dataclass(frozen=True)
class SourceFile:
    id: str
    place: str
    """A path, or an object's URL."""
    size: int = 0
    error: CovrageError | None = None
    """Why it cannot be indexed, if that is known already."""
    modified: int | None = None
    """A file's modification time, in nanoseconds."""
    etag: str | None = None


@dataclass
class Listing:
    """The files found at one path or URL."""

    place: str
    """An absolute path, or a URL."""
    is_folder: bool
    videos: list[SourceFile] = field(default_factory=list)
    ignored: list[str] = field(default_factory=list)
    """The visible files that are not named like videos, nor like photos if those were asked for."""
    passed_over: set[str] = field(default_factory=set)
    """The places of other files that a gallery may hold: a folder's photos, and all of a bucket's other objects."""
    next: str | None = None
    """The `after` of the next page, or None on the last."""


async def survey(place: str | Path, settings: Settings, exclude: Sequence[str] = (), photos: bool = False) -> Listing:
    """Lists all of a file, folder or bucket prefix. A file that is named itself is taken whatever its ending."""
    return await survey_page(str(place), settings, "", sys.maxsize, exclude, photos)


async def survey_page(
    place: str, settings: Settings, after: str, limit: int = 0, exclude: Sequence[str] = (), photos: bool = False
) -> Listing:
    """Lists about `limit` files of a place, videos or not. The default is `IMPORT_PAGE`."""
    limit = limit or IMPORT_PAGE
    if is_bucket(place):
        return await _in_bucket(place, settings, exclude, after, limit, photos)
    own = Path(settings.store.url or settings.data_dir / "store") / "galleries", settings.data_dir / "milvus"
    path = Path(place.removeprefix("file://")).expanduser()
    return await asyncio.to_thread(_on_disk, path, own, exclude, os.fsdecode(bytes.fromhex(after)), limit, photos)


async def find(places: Iterable[str | Path], settings: Settings, ignored: list[str] | None = None) -> list[SourceFile]:
    """Lists the videos of all the places. A video gets an error if an earlier video has its id."""
    listings = [await survey(place, settings) for place in dict.fromkeys(map(str, places))]
    if ignored is not None:
        ignored += [name for listing in listings for name in listing.ignored]
    return list(_without_repeats([found for listing in listings for found in listing.videos]))


@asynccontextmanager
async def fetched(found: SourceFile, settings: Settings) -> AsyncIterator[Path]:
    """Yields the video's path on this machine, after downloading it if it is in a bucket."""
    if found.error:
        raise found.error
    if not is_bucket(found.place):
        yield Path(found.place)
        return
    from cascade.storage.bucket import open_object

    check_size(found.size, settings.limits.size("video_bytes"))
    bucket, key = open_object(found.place, settings.store)
    with scratch_folder() as folder:
        await bucket.download(key, folder / "video")
        yield folder / "video"


def is_video(name: str) -> bool:
    return _VIDEO_ENDING.search(name) is not None


def is_photo(name: str) -> bool:
    return _PHOTO_ENDING.search(name) is not None


def no_videos_note(where: str, photos: int) -> str:
    return f"there are no videos {where}" + (f". {photos_note(photos)}" if photos else "")


def photos_note(count: int) -> str:
    return f"Photos left out: {count}. --photos (photos=true) takes them."


def as_id(name: str) -> str:
    """Makes an id of a file's name. Control characters and bytes that are not UTF-8 become escapes like `\\xff`."""
    text = name.encode(errors="surrogateescape").decode(errors="backslashreplace")
    return _CONTROL.sub(lambda found: f"\\x{ord(found[0]):02x}", text)


def _is_passed_over(path: str, exclude: Sequence[str]) -> bool:
    """Whether to skip a path. As in .gitignore, a pattern with no slash inside matches a name at any depth."""
    name = path.rpartition("/")[2]
    if name.startswith(".") or _SYSTEM_FOLDER.fullmatch(name):
        return True
    for pattern in (glob.rstrip("/").removeprefix("./") for glob in exclude):
        forms = {pattern.removeprefix("/"), pattern.removeprefix("**/"), pattern.removeprefix("*/")}
        if any(fnmatchcase(path, form) for form in forms) or fnmatchcase(name, pattern):
            return True
    return False


def _on_disk(path: Path, own: Iterable[Path], exclude: Sequence[str], after: str, limit: int, photos: bool) -> Listing:
    listing, start = Listing(str(path.absolute()), path.is_dir()), after.split("/")

    def walk(folder: Path, prefix: str, seen: set[Path]) -> None:
        """`seen` ends loops of links, and keeps the store's own copies out."""
        if (real := folder.resolve()) in seen:
            return
        try:
            entries = sorted(os.scandir(folder), key=lambda entry: entry.name)
        except OSError as error:
            cause = InputError(f"cannot read the folder: {error.strerror}")
            listing.videos.append(SourceFile(as_id(prefix or str(folder)), str(folder), error=cause))
            return
        for entry in entries:
            name = prefix + entry.name
            if (after and (steps := name.split("/")) < start[: len(steps)]) or _is_passed_over(name, exclude):
                continue
            if len(listing.videos) + len(listing.ignored) >= limit:
                # The cursor is in hexadecimal, since a name need not be valid Unicode.
                listing.next = listing.next or os.fsencode(name).hex()
                return
            if os.path.isdir(entry):  # noqa: PTH112 - it is false, not an error, for a loop of links
                walk(Path(entry), f"{name}/", seen | {real})
            elif is_video(name) or (photos and is_photo(name)):
                listing.videos.append(_file(name, entry.path))
            else:
                listing.ignored.append(name)
                if is_photo(name):
                    listing.passed_over.add(entry.path)

    if listing.is_folder:
        walk(path.absolute(), "", {folder.expanduser().resolve() for folder in own})
    else:
        listing.videos.append(_file(path.name or str(path), listing.place))
    return listing


def _file(name: str, path: str) -> SourceFile:
    try:
        facts = os.stat(path)  # noqa: PTH116 - making a Path would double the time
    except OSError as error:
        cause = "there is no such file or folder" if isinstance(error, FileNotFoundError) else error.strerror
        return SourceFile(as_id(name), path, error=VideoError(f"{path}: {cause}"))
    return SourceFile(as_id(name), path, facts.st_size, modified=facts.st_mtime_ns)


async def _in_bucket(
    url: str, settings: Settings, exclude: Sequence[str], after: str, limit: int, photos: bool
) -> Listing:
    from cascade.storage.bucket import open_object
    from cascade.storage.odd_keys import is_odd

    bucket, prefix = open_object(url, settings.store)
    own = f"{(settings.store.url or '').rstrip('/')}/galleries/"
    objects = await bucket.objects(prefix, after, limit)
    listing = Listing(f"{bucket.url}/{prefix}".rstrip("/"), bool(objects or after) or not prefix)
    listing.next = max(objects) if len(objects) >= limit else None
    for key, (size, etag) in sorted(objects.items()):
        name, place = key.removeprefix(prefix).lstrip("/"), f"{bucket.url}/{key}"
        steps = accumulate(name.split("/"), lambda above, step: f"{above}/{step}")
        hidden = place.startswith(own) or any(_is_passed_over(step, exclude) for step in steps)
        if not hidden and (is_video(name) or (photos and is_photo(name))):
            error = InputError(_ODD_KEY) if is_odd(key) else None
            listing.videos.append(SourceFile(as_id(name), place, size, error, etag=etag))
        else:
            listing.passed_over.add(place)
            if not hidden:
                listing.ignored.append(name)
    if not listing.is_folder:
        try:
            size, etag = await bucket.facts(prefix)
            listing.videos.append(SourceFile(as_id(prefix.rpartition("/")[2]), listing.place, size, etag=etag))
        except NotFoundError:
            listing.videos.append(SourceFile(url, url, error=NotFoundError(f"there is nothing at {url}")))
    return listing


def _without_repeats(found: list[SourceFile]) -> Iterator[SourceFile]:
    first: dict[str, SourceFile] = {}
    for one in found:
        earlier = first.setdefault(one.id, one)
        if earlier is one:
            yield one
        elif earlier.place != one.place:
            cause = f"{one.place} would get the same id as {earlier.place}; index a folder that holds both"
            yield replace(one, error=one.error or IdTakenError(cause))

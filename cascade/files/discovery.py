"""Finds the videos in files, folders and bucket prefixes, and gives each its id and its sidecars."""

import asyncio
import os
import re
import sys
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from itertools import accumulate
from pathlib import Path
from typing import TYPE_CHECKING

from cascade.common.scratch import scratch_folder
from cascade.errors import CovrageError, IdTakenError, InputError, NotFoundError, StorageError, VideoError
from cascade.files.endings import is_photo as is_photo
from cascade.files.endings import is_subtitles
from cascade.files.endings import is_video as is_video
from cascade.files.sidecars import common_start, pair
from cascade.files.video_file import check_size
from cascade.settings import Settings
from cascade.storage.store import is_bucket

if TYPE_CHECKING:
    from cascade.storage.bucket import BucketStore, Facts

# Operating systems and network drives keep these folders, which can hold copies of videos.
_SYSTEM_FOLDER = re.compile(
    r"__macosx|@eadir|@recycle|@recently-snapshot|@transcode|@sharebin|#recycle|#snapshot|~snapshot|\$recycle\.bin"
    r"|recycler|network trash folder|system volume information|lost\+found",
    re.IGNORECASE,
)
IMPORT_PAGE = 10_000
# The sidecars of a single object are looked for in one request, which gives this many keys.
_NEIGHBOURS = 1000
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
    sidecars: tuple["SourceFile", ...] | None = None
    """The files beside it that belong to it, each with its bare name as its id. None if nobody could look."""


@dataclass
class Listing:
    """The files found at one path or URL."""

    place: str
    """An absolute path, or a URL."""
    is_folder: bool
    videos: list[SourceFile] = field(default_factory=list)
    ignored: list[str] = field(default_factory=list)
    """The visible files that are not named like videos, nor like photos if those were asked for, nor their sidecars."""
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


def listing_of(paths: Iterable[str], photos: bool = False) -> Listing:
    """Applies the rules for a folder to bare paths within it. Each file's place is its path."""
    files = {path: SourceFile(as_id(path), path) for path in sorted(paths)}
    return _sort_into(Listing("", is_folder=True), files, _is_hidden, photos)


def sidecars_beside(path: str) -> tuple[SourceFile, ...] | None:
    """Finds the sidecars of one file on this machine. Returns None if its folder cannot be listed."""
    folder, name = os.path.split(path)
    try:
        names = os.listdir(folder or ".")  # noqa: PTH208 - a shell's `*` lists the folder once for each file
    except (OSError, ValueError):
        return None
    start = common_start(name).lower()
    if start.isascii():
        names = [other for other in names if other.lower().startswith(start)]
    places = (str(Path(folder, other)) for other in pair(names, [name]).get(name, ()))
    return tuple(_file(place.rpartition("/")[2], place) for place in places if not Path(place).is_dir())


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


def no_videos_note(where: str, photos: int) -> str:
    return f"there are no videos {where}" + (f". {photos_note(photos)}" if photos else "")


def left_out_notes(ignored: Sequence[str]) -> list[str]:
    """Says which of a listing's ignored files are left out, apart from photos."""
    kinds = {
        "Not named like videos, so left out": [name for name in ignored if not (is_photo(name) or is_subtitles(name))],
        "Subtitle files that are not named after a video beside them": list(filter(is_subtitles, ignored)),
    }
    return [
        f"{kind}: {len(names)} ({', '.join(names[:3])}{', ...' if len(names) > 3 else ''})"
        for kind, names in kinds.items()
        if names
    ]


def photos_note(count: int) -> str:
    return f"Photos left out: {count}. --photos (photos=true) takes them."


def as_id(name: str) -> str:
    """Makes an id of a file's name. Control characters and bytes that are not UTF-8 become escapes like `\\xff`."""
    text = name.encode(errors="surrogateescape").decode(errors="backslashreplace")
    return _CONTROL.sub(lambda found: f"\\x{ord(found[0]):02x}", text)


def is_passed_over(path: str, exclude: Sequence[str] = ()) -> bool:
    """Whether to skip a path. As in .gitignore, a pattern with no slash inside matches a name at any depth."""
    name = path.rpartition("/")[2]
    if name.startswith(".") or _SYSTEM_FOLDER.fullmatch(name):
        return True
    for pattern in (glob.rstrip("/").removeprefix("./") for glob in exclude):
        forms = {pattern.removeprefix("/"), pattern.removeprefix("**/"), pattern.removeprefix("*/")}
        if any(fnmatchcase(path, form) for form in forms) or fnmatchcase(name, pattern):
            return True
    return False


def _is_hidden(path: str, exclude: Sequence[str] = ()) -> bool:
    """Whether to skip the path, or any folder that it lies in."""
    steps = accumulate(path.split("/"), lambda above, step: f"{above}/{step}")
    return any(is_passed_over(step, exclude) for step in steps)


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
        # Videos that are passed over, or on another page, also claim their sidecars.
        paired = pair(entry.name for entry in entries)
        claimed = {sidecar for sidecars in paired.values() for sidecar in sidecars}

        def sidecars_of(video: str) -> tuple[SourceFile, ...]:
            wanted = (name for name in paired.get(video, ()) if not is_passed_over(prefix + name, exclude))
            return tuple(_file(name, str(folder / name)) for name in wanted if not (folder / name).is_dir())

        for entry in entries:
            name = prefix + entry.name
            if (after and (steps := name.split("/")) < start[: len(steps)]) or is_passed_over(name, exclude):
                continue
            if len(listing.videos) + len(listing.ignored) >= limit:
                # The cursor is in hexadecimal, since a name need not be valid Unicode.
                listing.next = listing.next or os.fsencode(name).hex()
                return
            if os.path.isdir(entry):  # noqa: PTH112 - it is false, not an error, for a loop of links
                walk(Path(entry), f"{name}/", seen | {real})
            elif is_video(name) or (photos and is_photo(name)):
                listing.videos.append(_file(name, entry.path, sidecars_of(entry.name) if paired else ()))
            elif entry.name not in claimed:
                listing.ignored.append(name)
                if is_photo(name):
                    listing.passed_over.add(entry.path)

    if listing.is_folder:
        walk(path.absolute(), "", {folder.expanduser().resolve() for folder in own})
    else:
        listing.videos.append(_named(_file(path.name or str(path), listing.place, sidecars_beside(listing.place))))
    return listing


def _file(name: str, path: str, sidecars: tuple[SourceFile, ...] | None = None) -> SourceFile:
    try:
        facts = os.stat(path)  # noqa: PTH116 - making a Path would double the time
    except OSError as error:
        cause = "there is no such file or folder" if isinstance(error, FileNotFoundError) else error.strerror
        return SourceFile(as_id(name), path, error=VideoError(f"{path}: {cause}"))
    return SourceFile(as_id(name), path, facts.st_size, modified=facts.st_mtime_ns, sidecars=sidecars)


def _named(found: SourceFile) -> SourceFile:
    """A file that is named itself is tried as a video, unless it is named like subtitles."""
    if found.error or not is_subtitles(found.id):
        return found
    cause = "this is a subtitle file: index the video beside it, or give it to a video with `covrage subtitles`"
    return replace(found, error=VideoError(cause))


async def _in_bucket(
    url: str, settings: Settings, exclude: Sequence[str], after: str, limit: int, photos: bool
) -> Listing:
    from cascade.storage.bucket import open_object

    bucket, prefix = open_object(url, settings.store)
    own = f"{(settings.store.url or '').rstrip('/')}/galleries/"
    objects, last = await _page_of_objects(bucket, prefix, after, limit)
    listing = Listing(f"{bucket.url}/{prefix}".rstrip("/"), bool(objects or after) or not prefix, next=last)
    if not listing.is_folder:
        try:
            found = _object(bucket, prefix, prefix.rpartition("/")[2], await bucket.facts(prefix))
            listing.videos.append(_named(replace(found, sidecars=await _sidecars_of_object(bucket, prefix))))
        except NotFoundError:
            listing.videos.append(SourceFile(url, url, error=NotFoundError(f"there is nothing at {url}")))
        return listing
    names = {key.removeprefix(prefix).lstrip("/"): key for key in sorted(objects)}
    files = {name: _object(bucket, key, name, objects[key]) for name, key in names.items()}
    return _sort_into(
        listing, files, lambda name: files[name].place.startswith(own) or _is_hidden(name, exclude), photos
    )


def _object(bucket: "BucketStore", key: str, name: str, facts: "Facts") -> SourceFile:
    from cascade.storage.odd_keys import is_odd

    error = InputError(_ODD_KEY) if is_odd(key) else None
    return SourceFile(as_id(name), f"{bucket.url}/{key}", facts.size, error, etag=facts.etag)


async def _page_of_objects(
    bucket: "BucketStore", prefix: str, after: str, limit: int
) -> tuple[dict[str, "Facts"], str | None]:
    """Returns a page that does not part a video from its sidecars, and its last key if more may follow."""
    while len(objects := await bucket.objects(prefix, after, limit)) >= limit:
        start = common_start(max(objects))
        if page := {key: facts for key, facts in objects.items() if not key.startswith(start)}:
            return page, max(page)
        limit = 2 * len(objects)
    return objects, None


async def _sidecars_of_object(bucket: "BucketStore", key: str) -> tuple[SourceFile, ...] | None:
    """Returns None if the objects beside it may not be listed, or too many of them begin alike."""
    start = common_start(key)
    with suppress(StorageError, NotFoundError):
        objects = await bucket.objects(key.rpartition("/")[0], start, _NEIGHBOURS)
        if len(objects) < _NEIGHBOURS or not max(objects).startswith(start):
            sidecars = pair(objects, [key]).get(key, ())
            return tuple(_object(bucket, other, other.rpartition("/")[2], objects[other]) for other in sidecars)
    return None


def _sort_into(
    listing: Listing, files: Mapping[str, SourceFile], is_hidden: Callable[[str], bool], photos: bool
) -> Listing:
    """Adds files to a listing, given their paths within its folder."""
    paired = pair(files)
    claimed = {sidecar for sidecars in paired.values() for sidecar in sidecars}
    for name, found in files.items():
        hidden = is_hidden(name)
        if not hidden and (is_video(name) or (photos and is_photo(name))):
            wanted = (files[other] for other in paired.get(name, ()) if not is_hidden(other))
            sidecars = tuple(replace(other, id=other.id.rpartition("/")[2]) for other in wanted)
            listing.videos.append(replace(found, sidecars=sidecars))
        else:
            listing.passed_over.add(found.place)
            if not hidden and name not in claimed:
                listing.ignored.append(name)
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

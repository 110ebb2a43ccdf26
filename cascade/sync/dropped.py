"""Applies the rules of `index` to files that are dropped on the web page, of which only the names and sizes are here.

It writes nothing. The page then uploads each file under the id that it is given.
"""

import asyncio
import posixpath
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import count
from typing import Literal, NoReturn

from pydantic import Field

from cascade.common.schema import Strict
from cascade.errors import NotFoundError
from cascade.files.discovery import Listing, SourceFile, as_id, listing_of
from cascade.files.endings import is_photo, is_subtitles
from cascade.files.sidecars import pair
from cascade.format.origins import Known, Lookup, as_sent
from cascade.gallery.dependencies import Dependencies
from cascade.results import Answer
from cascade.sync.destination import Destination, all_known, known_by_id, stamp_of
from cascade.sync.files import FileSync, PlannedFile
from cascade.sync.ids import IdAssigner
from cascade.sync.local import LocalDestination

Reason = Literal["photo", "subtitles", "hidden", "other"]

# Subtitles that come without their video are looked up among this many of the gallery's ids.
_MOST_IDS = 50_000


class DroppedFile(Strict):
    path: str = Field(min_length=1, max_length=4096)
    """Its path within the folder."""
    size: int = Field(ge=0)
    modified: int
    """Its modification time, in milliseconds."""


class Drop(Strict):
    folder: str = Field("", max_length=1024)
    """The folder's name. Without one, the files were each named, and so are taken whatever their endings."""
    files: list[DroppedFile]
    photos: bool = False
    take_all: bool = False
    """Takes the folder's files whatever their endings, as the user has asked for each."""
    queued: dict[str, str] = {}
    """The ids of the page's unfinished uploads, each with its origin."""
    differ: bool = False
    """The files are known to differ from the videos that have their ids."""
    keep_both: bool = False
    """Numbers the name of a file whose id is taken."""


class Upload(Answer):
    path: str
    id: str
    state: Literal["new", "stored", "taken"]
    """`stored` if the gallery has the video already, and `taken` if another video has the id."""
    origin: str = ""
    stamp: str = ""
    sidecars: list[str] = []


class DropPlan(Answer):
    uploads: list[Upload]
    left_out: dict[Reason, list[str]]


async def plan_drop(deps: Dependencies, gallery: str, drop: Drop) -> DropPlan:
    listing = await asyncio.to_thread(_listing, drop)
    planned = await _with_ids(LocalDestination.of(deps, gallery, copies=True), listing, drop)
    uploads = [_upload(file, drop) for file in planned]
    if orphans := [path for path in listing.ignored if is_subtitles(path)]:
        with suppress(NotFoundError):
            ids = await deps.gallery_service.video_ids(await deps.record_store.current(gallery), "", _MOST_IDS)
            uploads += await asyncio.to_thread(lambda: list(_for_stored_videos(orphans, ids)))
    taken, ignored = {path for it in uploads for path in (it.path, *it.sidecars)}, set(listing.ignored)
    left_out = defaultdict[Reason, list[str]](list)
    for path in sorted({file.path for file in drop.files} - taken):
        left_out[_reason(path) if path in ignored else "hidden"].append(path)
    return DropPlan(uploads=uploads, left_out=left_out)


def _listing(drop: Drop) -> Listing:
    """Each file's place is its path."""
    files = {file.path: file for file in drop.files}
    takes_all = drop.take_all or not drop.folder
    listing = listing_of(files, drop.photos or takes_all)
    if takes_all:
        listed = {file.place for video in listing.videos for file in (video, *(video.sidecars or ()))}
        others = [path for path in files if path not in listed]
        listing.videos += [SourceFile(as_id(path), path) for path in others if not is_subtitles(path)]
        listing.ignored = list(filter(is_subtitles, others))
    videos = [
        replace(it, size=files[it.place].size, modified=files[it.place].modified * 10**6) for it in listing.videos
    ]
    return replace(listing, place=f"/{drop.folder or 'files'}", is_folder=bool(drop.folder), videos=videos)


async def _with_ids(destination: Destination, listing: Listing, drop: Drop) -> list[PlannedFile]:
    # A browser tells only the folder's name, so that stands for its whole path.
    root = f"page/{drop.folder or '.'}"
    planned = [PlannedFile(found, as_sent(f"{root}/{found.place}")) for found in listing.videos]
    for file in planned if drop.differ else ():
        file.sha256 = "other"
    own = {file.place: (file.found.size, stamp_of(file.found)) for file in planned}
    seen_here = [video async for video in all_known(destination, Lookup(under=as_sent(root)))]
    # Two folders of one name give two videos the same place. The one that this file was is preferred.
    same = {video.place: video for video in seen_here if own.get(video.place) == (video.size, video.stamp)}
    seen_here = [video for video in seen_here if same.get(video.place, video) is video]
    queued = {video: origin for video, origin in drop.queued.items() if origin not in own}
    ids = IdAssigner(FileSync(destination, _not_here, replace=False), lambda _: None, queued)
    await ids.assign(planned, listing, seen_here, prefix="")
    if drop.keep_both:
        in_use = {*drop.queued, *(file.id for file in planned)}
        for file in planned:
            file.id, file.known = await _numbered(destination, file.id, in_use), None
            in_use.add(file.id)
    return planned


def _not_here(found: SourceFile) -> NoReturn:
    """A file that cannot be hashed is taken for the video of its id and size. Its upload shows whether it is."""
    raise NotFoundError(f"{found.id} has not been uploaded")


async def _numbered(destination: Destination, video_id: str, in_use: set[str]) -> str:
    stem, ending = posixpath.splitext(video_id)
    names = (f"{stem} ({number}){ending}" for number in count(2))
    while (name := next(names)) in in_use or await known_by_id(destination, [name]):
        pass
    return name


def _upload(file: PlannedFile, drop: Drop) -> Upload:
    return Upload(
        path=file.found.place,
        id=file.id,
        state="stored" if file.untouched else "taken" if _is_another(file.known, file.found, drop) else "new",
        origin=file.place,
        stamp=stamp_of(file.found),
        sidecars=[sidecar.place for sidecar in file.found.sidecars or ()],
    )


def _is_another(known: Known | None, found: SourceFile, drop: Drop) -> bool:
    return known is not None and (drop.differ or known.size != found.size)


def _for_stored_videos(subtitles: Sequence[str], ids: Sequence[str]) -> Iterator[Upload]:
    """Gives each subtitle file to the gallery's video of its name, unless videos in several folders have that name."""
    videos, files = defaultdict[str, list[str]](list), defaultdict[str, list[str]](list)
    for by_name, paths in ((videos, ids), (files, subtitles)):
        for path in paths:
            by_name[posixpath.basename(path)].append(path)
    for name, sidecars in pair([*videos, *files]).items():
        for path in (path for sidecar in sidecars for path in files[sidecar]):
            beside = [
                it for it in videos[name] if f"/{it}".endswith(f"/{posixpath.join(posixpath.dirname(path), name)}")
            ]
            if len(fitting := beside or videos[name]) == 1:
                yield Upload(path=path, id=fitting[0], state="stored", sidecars=[path])


def _reason(path: str) -> Reason:
    return "photo" if is_photo(path) else "subtitles" if is_subtitles(path) else "other"

"""Lists an import's sources in pages, and gives each file its id. A page is stored once, so a file keeps its number."""

import asyncio
from dataclasses import replace
from functools import partial

from pydantic import BaseModel

from cascade.common.escaping import escaped
from cascade.errors import CovrageError, IdTakenError, InputError
from cascade.files.discovery import (
    IMPORT_PAGE,
    Listing,
    SourceFile,
    is_photo,
    left_out_notes,
    no_videos_note,
    photos_note,
)
from cascade.files.links import uri_of
from cascade.files.places import shown
from cascade.format.names import check_video_id, encode
from cascade.format.origins import RangeLookup
from cascade.jobs.context import JobContext
from cascade.jobs.messages import ImportRequest, ImportSource, ItemError
from cascade.jobs.services import JobServices
from cascade.sync.destination import all_known
from cascade.sync.files import FileSync, PlannedFile, is_set_aside
from cascade.sync.ids import IdAssigner, folder_names
from cascade.sync.local import LocalDestination


class SidecarEntry(BaseModel):
    id: str
    place: str
    size: int
    modified: int | None
    etag: str | None


class Entry(BaseModel):
    source: int
    """The index of the request's source that it came from, which holds the metadata."""
    place: str = ""
    id: str = ""
    size: int = 0
    modified: int | None = None
    etag: str | None = None
    sidecars: list[SidecarEntry] | None = None
    held_back: bool = False
    error: ItemError | None = None
    """Why it cannot be imported, if listing has shown that."""

    def found(self) -> SourceFile:
        sidecars = None if self.sidecars is None else tuple(SourceFile(**dict(it)) for it in self.sidecars)
        return SourceFile(self.id, self.place, self.size, modified=self.modified, etag=self.etag, sidecars=sidecars)


class Cursor(BaseModel):
    source: int = 0
    after: str = ""
    has_videos: bool = False
    photos: int = 0
    """How many photos the earlier pages of this folder left out."""
    prefix: str = ""
    """The prefix that the ids got on the previous page of this folder."""


class PlanPage(BaseModel):
    entries: list[Entry] = []
    folders: dict[int, str] = {}
    """The URI of each source that is a folder or a prefix."""
    notes: list[str] = []
    next: Cursor | None = None
    errors: list[ItemError] = []
    """Only the plan of an earlier release, which is one page, lists its errors here."""


def sources_of(request: ImportRequest) -> list[ImportSource]:
    return [ImportSource.model_construct(url=each) if isinstance(each, str) else each for each in request.sources]


def item_error(place: str, video_id: str | None, error: CovrageError, services: JobServices) -> ItemError:
    url, detail = escaped(shown(place)), escaped(str(error))
    return ItemError(url=url, id=video_id and escaped(video_id), type=services.type_of(error), detail=detail)


def _sidecar_entry(found: SourceFile) -> SidecarEntry:
    """A plan cannot hold a name that is not Unicode, so such a file is reported as one that cannot be read."""
    return SidecarEntry(
        id=found.id, place=escaped(found.place), size=found.size, modified=found.modified, etag=found.etag
    )


class Planner:
    def __init__(self, job: JobContext, request: ImportRequest, services: JobServices) -> None:
        self._job, self._services = job, services
        self._sources, self._request = sources_of(request), request
        self._destination = LocalDestination.of(job.deps, job.gallery, copies=not request.link)
        self._notes: list[str] = []
        files = FileSync(self._destination, services.places.fetched, request.replace)
        self._ids = IdAssigner(files, self._notes.append)
        # The ids within one source differ anyway, so a single source needs no memory of them.
        self._most_taken = services.settings.api.import_items if len(self._sources) > 1 else 0

    def recall(self, page: PlanPage) -> None:
        """Notes the ids of a page, which an earlier run may have planned."""
        for entry in page.entries[: max(self._most_taken - len(self._ids.taken), 0)]:
            self._ids.taken.setdefault(entry.id, entry.place)

    async def page(self, at: Cursor) -> PlanPage:
        page = PlanPage()
        while at.source < len(self._sources) and len(page.entries) < IMPORT_PAGE:
            # A list of URLs needs no I/O, and would otherwise block the event loop until its end.
            await asyncio.sleep(0)
            at = await self._list(at, page)
        page.next = at if at.source < len(self._sources) else None
        page.notes = [escaped(note) for note in self._notes]
        self._notes.clear()
        return page

    async def _list(self, at: Cursor, page: PlanPage) -> Cursor:
        """Adds the next part of one source to the page, and returns where to go on."""
        source = self._sources[at.source]
        try:
            listing, files, prefix = await self._job.retrying(partial(self._named, at), self._services.check_ready)
            page.entries += [self._entry(at.source, file) for file in files]
            if listing.is_folder:
                page.folders[at.source] = uri_of(listing.place)
            has_videos, photos = at.has_videos or bool(files), at.photos + sum(map(is_photo, listing.ignored))
            if has_videos:
                self._notes += [f"{source.url}: {note}" for note in left_out_notes(listing.ignored)]
            if listing.next:
                return Cursor(source=at.source, after=listing.next, has_videos=has_videos, photos=photos, prefix=prefix)
            if not has_videos:
                raise InputError(no_videos_note("there", photos))
            if photos:
                self._notes.append(f"{source.url}: {photos_note(photos)}")
        except CovrageError as error:
            page.entries.append(Entry(source=at.source, error=item_error(source.url, None, error, self._services)))
        return Cursor(source=at.source + 1)

    async def _named(self, at: Cursor) -> tuple[Listing, list[PlannedFile], str]:
        """Returns the listing at the cursor, its files with their ids, and the prefix that the new files got."""
        source = self._sources[at.source]
        listing = await self._services.places.find(source.url, at.after, self._request.exclude, self._request.photos)
        if not listing.is_folder or not listing.videos:
            # A file that the request names gets the id that the caller can foresee: the given one, or its own name.
            return listing, [PlannedFile(found, "", source.id or found.id) for found in listing.videos], at.prefix
        planned = self._ids.files_of(listing)
        paths = {file.place: file.found.id for file in planned}
        lookup = RangeLookup(first=min(paths), last=max(paths))
        given = "" if source.id is None else f"{source.id.rstrip('/')}/"
        # Unlike `index`, an import leaves alone a video that came from one of these files under an id of its own.
        usual = {given + name for name in ("", *folder_names(listing))}
        seen_here = [
            video
            async for video in all_known(self._destination, lookup)
            if video.place in paths
            and (is_set_aside(video) or any(video.id == prefix + paths[video.place] for prefix in usual))
        ]
        prefix = await self._ids.assign(planned, listing, seen_here, given, at.prefix)
        return listing, planned, prefix

    def _entry(self, source: int, file: PlannedFile) -> Entry:
        found = replace(file.found, id=file.id)
        try:
            self._reserve(found)
        except CovrageError as error:
            return Entry(source=source, error=item_error(found.place, found.id, error, self._services))
        return Entry(
            source=source,
            place=found.place,
            id=found.id,
            size=found.size,
            modified=found.modified,
            etag=found.etag,
            sidecars=None if found.sidecars is None else list(map(_sidecar_entry, found.sidecars)),
            held_back=file.held_back,
        )

    def _reserve(self, found: SourceFile) -> None:
        if found.error:
            raise found.error
        check_video_id(found.id)
        encode(found.place, "the file's name")
        # With `replace`, two files of one id would silently leave only one of them.
        if (first := self._ids.taken.get(found.id, found.place)) != found.place:
            raise IdTakenError(f"{shown(first)} has the same id; give one of the sources an `id`")
        if len(self._ids.taken) < self._most_taken:
            self._ids.taken[found.id] = found.place

"""From a request's sources to the videos that they hold, in pages. Each is stored once, so an item keeps its number."""

import asyncio
from collections.abc import Awaitable, Callable
from pathlib import PurePosixPath

from pydantic import BaseModel

from cascade.common.escaping import escaped
from cascade.errors import CovrageError, IdTakenError, InputError
from cascade.files.discovery import IMPORT_PAGE, Listing, SourceFile
from cascade.files.links import uri_of
from cascade.files.places import shown
from cascade.format.names import check_video_id, encode
from cascade.jobs.messages import ImportRequest, ImportSource, ItemError
from cascade.jobs.services import JobServices


class Entry(BaseModel):
    source: int
    """Its place among the request's sources, which hold the metadata."""
    place: str = ""
    id: str = ""
    size: int = 0
    modified: int | None = None
    etag: str | None = None
    error: ItemError | None = None
    """Why it cannot be imported, if listing has shown that."""


class Cursor(BaseModel):
    source: int = 0
    after: str = ""
    has_videos: bool = False


class PlanPage(BaseModel):
    entries: list[Entry] = []
    folders: dict[int, str] = {}
    """The URI of each source that is a folder or a prefix."""
    next: Cursor | None = None
    errors: list[ItemError] = []
    """Only in the plan of an earlier release, which is one page."""


def sources_of(request: ImportRequest) -> list[ImportSource]:
    return [ImportSource.model_construct(url=each) if isinstance(each, str) else each for each in request.sources]


def item_error(place: str, video_id: str | None, error: CovrageError, services: JobServices) -> ItemError:
    kind = services.type_of(error)
    return ItemError(
        url=escaped(shown(place)), id=video_id and escaped(video_id), type=kind, detail=escaped(str(error))
    )


class Planner:
    def __init__(
        self, sources: list[ImportSource], find: Callable[[str, str], Awaitable[Listing]], services: JobServices
    ) -> None:
        self._sources, self._find, self._services = sources, find, services
        self._places: dict[str, str] = {}
        # The ids within one source differ anyway.
        self._most_places = services.settings.api.import_items if len(sources) > 1 else 0

    def recall(self, page: PlanPage) -> None:
        for entry in page.entries[: max(self._most_places - len(self._places), 0)]:
            self._places.setdefault(entry.id, entry.place)

    async def page(self, at: Cursor) -> PlanPage:
        page = PlanPage()
        while at.source < len(self._sources) and len(page.entries) < IMPORT_PAGE:
            # A list of URLs needs no I/O, and would otherwise keep the loop until its end.
            await asyncio.sleep(0)
            at = await self._list(at, page)
        page.next = at if at.source < len(self._sources) else None
        return page

    async def _list(self, at: Cursor, page: PlanPage) -> Cursor:
        source = self._sources[at.source]
        try:
            listing = await self._find(source.url, at.after)
            page.entries += [self._entry(at.source, found) for found in listing.videos]
            page.folders |= {at.source: uri_of(listing.place)} if listing.is_folder else {}
            has_videos = at.has_videos or bool(listing.videos)
            if listing.next:
                return Cursor(source=at.source, after=listing.next, has_videos=has_videos)
            if not has_videos:
                raise InputError("there are no videos there")
        except CovrageError as error:
            page.entries.append(Entry(source=at.source, error=item_error(source.url, None, error, self._services)))
        return Cursor(source=at.source + 1)

    def _entry(self, source: int, found: SourceFile) -> Entry:
        video_id = _id_of(found, self._sources[source])
        try:
            self._reserve(video_id, found)
        except CovrageError as error:
            return Entry(source=source, error=item_error(found.place, video_id, error, self._services))
        return Entry(
            source=source, place=found.place, id=video_id, size=found.size, modified=found.modified, etag=found.etag
        )

    def _reserve(self, video_id: str, found: SourceFile) -> None:
        if found.error:
            raise found.error
        check_video_id(video_id)
        encode(found.place, "the file's name")
        # With `replace`, two items of one id would silently leave only one of them.
        if (first := self._places.get(video_id, found.place)) != found.place:
            raise IdTakenError(f"{shown(first)} has the same id; give one of the sources an `id`")
        if len(self._places) < self._most_places:
            self._places[video_id] = found.place


def _id_of(found: SourceFile, source: ImportSource) -> str:
    if source.id is None:
        return found.id
    is_the_source = PurePosixPath(found.place) == PurePosixPath(source.url)
    return source.id if is_the_source else f"{source.id.rstrip('/')}/{found.id}"

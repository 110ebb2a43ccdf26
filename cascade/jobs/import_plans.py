"""From a request's sources to the videos that they hold."""

import asyncio
from collections.abc import Awaitable, Callable
from pathlib import PurePosixPath

from cascade.common.escaping import escaped
from cascade.errors import CovrageError, IdTakenError, InputError, LimitError
from cascade.files.discovery import Found
from cascade.files.places import shown
from cascade.format.names import check_video_id, encode
from cascade.jobs.import_store import Entry, Plan
from cascade.jobs.messages import ImportRequest, ImportSource, ItemError
from cascade.settings import Settings

TypeOf = Callable[[CovrageError], str]
"""Names an error as a problem document does."""


def sources_of(request: ImportRequest) -> list[ImportSource]:
    return [ImportSource.model_construct(url=each) if isinstance(each, str) else each for each in request.sources]


def item_error(place: str, video_id: str | None, error: CovrageError, type_of: TypeOf) -> ItemError:
    return ItemError(
        url=escaped(shown(place)), id=video_id and escaped(video_id), type=type_of(error), detail=escaped(str(error))
    )


async def make_plan(
    request: ImportRequest, find: Callable[[str], Awaitable[list[Found]]], settings: Settings, type_of: TypeOf
) -> Plan:
    plan, most = Plan(), settings.api.import_items
    places: dict[str, str] = {}
    for number, source in enumerate(sources_of(request)):
        # A list of URLs needs no I/O, and would otherwise keep the loop from searches until its end.
        await asyncio.sleep(0)
        try:
            videos = await find(source.url)
            if not videos:
                raise InputError("there are no videos there")
            if len(plan.entries) + len(videos) > most:
                raise LimitError(
                    f"its {len(videos):,} videos take the import over the limit of {most:,} (api.import_items)"
                )
        except CovrageError as error:
            plan.errors.append(item_error(source.url, None, error, type_of))
            continue
        for found in videos:
            video_id = _id_of(found, source)
            try:
                _reserve(places, video_id, found)
                plan.entries.append(Entry(source=number, place=found.place, id=video_id))
            except CovrageError as error:
                plan.errors.append(item_error(found.place, video_id, error, type_of))
    return plan


def _id_of(found: Found, source: ImportSource) -> str:
    if source.id is None:
        return found.id
    is_the_source = PurePosixPath(found.place) == PurePosixPath(source.url)
    return source.id if is_the_source else f"{source.id.rstrip('/')}/{found.id}"


def _reserve(places: dict[str, str], video_id: str, found: Found) -> None:
    if found.error:
        raise found.error
    check_video_id(video_id)
    encode(found.place, "the file's name")
    # With `replace`, two items of one id would silently leave only one of them.
    if (first := places.setdefault(video_id, found.place)) != found.place:
        raise IdTakenError(f"{shown(first)} has the same id; give one of the sources an `id`")

"""One run of `index`: plan, add what is new or has changed, and then prune."""

import asyncio
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass, field, replace
from weakref import WeakValueDictionary

from pydantic import JsonValue

from cascade.common.tasks import each
from cascade.errors import CovrageError, IdTakenError, InputError, ModelError, NotFoundError, SettingsError
from cascade.files.discovery import SourceFile, fetched, survey
from cascade.files.video_file import VideoFile, check_size
from cascade.format.metadata import as_text
from cascade.format.names import check_video_id
from cascade.format.origins import Known
from cascade.records import Added
from cascade.settings import Settings
from cascade.sync.destination import Destination, FileToAdd, all_known
from cascade.sync.ids import Item, Planner, is_whole

Metadata = dict[str, JsonValue]

OUTCOMES = ("added", "replaced", "updated", "unchanged", "moved", "removed", "missing")
# After this many in a row, it is the model and not the files.
_MODEL_FAILURES = 3
_TWINS = 8


@dataclass(frozen=True)
class Options:
    replace: bool = False
    prune: bool = False
    rehash: bool = False
    exclude: Sequence[str] = ()
    prefix: str = ""
    at_once: int = 4


@dataclass
class Tally:
    """It is kept apart from the run, so that one which is stopped can still say how far it came."""

    outcomes: Counter[str] = field(default_factory=Counter)
    failed: list[tuple[SourceFile, CovrageError]] = field(default_factory=list)


class Indexing:
    def __init__(
        self, destination: Destination, settings: Settings, options: Options, tally: Tally, say: Callable[[str], None]
    ) -> None:
        self._destination, self._settings, self._options = destination, settings, options
        self._tally, self._say = tally, say
        self._plan = Planner(destination, settings, options.prefix, options.replace, say)
        self._model_failures = 0
        self._contents: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    async def plan(self, places: Sequence[str]) -> list[SourceFile]:
        """The videos, with the ids that they will have."""
        ignored: list[str] = []
        for place in dict.fromkeys(places):
            listing = await survey(place, self._settings, self._options.exclude)
            ignored += listing.ignored
            await self._plan.take(listing)
            if self._options.prune and not is_whole(listing):
                self._say(f"Nothing is pruned from {place}: it is not a folder of videos that could be read whole")
        if ignored:
            examples = ", ".join(ignored[:3]) + (", ..." if len(ignored) > 3 else "")
            self._say(f"Not named like videos, so left out: {len(ignored)} ({examples})")
        if not self._plan.items:
            raise InputError(f"there are no videos in {', '.join(places)}")
        return [_named(item) for item in self._plan.items]

    async def run(self, metadata: Mapping[str, Metadata], on_video: Callable[[], None]) -> None:
        async def one(item: Item) -> None:
            try:
                outcome = await self._index(item, metadata.get(item.id))
                self._tally.outcomes[outcome] += 1
            except CovrageError as error:
                self._model_failures += isinstance(error, ModelError)
                if self._model_failures >= _MODEL_FAILURES or not _is_about_one_video(error):
                    raise
                self._tally.failed.append((_named(item), error))
            on_video()

        await each(one, self._plan.items, self._options.at_once)
        await self._prune()

    async def _index(self, item: Item, metadata: Metadata | None) -> str:
        if item.found.error:
            raise item.found.error
        known, sha256, options = item.known, item.sha256, self._options
        if known and item.untouched and not options.rehash:
            if _has_metadata(known, metadata) and not (known.linked and self._destination.copies):
                return "unchanged"
            sha256 = known.sha256
        check_video_id(item.id)
        async with AsyncExitStack() as held:
            file = None
            if sha256 is None:
                file = await self._file(item, held)
                sha256 = await file.sha256()
            if known and known.sha256 != sha256 and not options.replace:
                raise _changed(item.id)
            # Of two new copies, the second waits, and then takes what the first has made.
            await held.enter_async_context(self._contents.setdefault(sha256, asyncio.Lock()))
            former = None if known else await self._former_self(sha256)
            metadata = former.metadata if former and metadata is None else metadata
            offer = FileToAdd(item.id, item.found, sha256, metadata, options.replace, options.rehash)
            added = await self._add(offer, file, item, held)
            if former and self._plan.vanished.pop(former.id, None) and await self._destination.remove(former):
                return "moved"
        if added.outcome in ("added", "replaced"):
            self._model_failures = 0
            for warning in added.video.warnings:
                self._say(f"warning: {item.id}: {warning}")
        return added.outcome

    async def _add(self, offer: FileToAdd, file: VideoFile | None, item: Item, held: AsyncExitStack) -> Added:
        if file is None:
            with suppress(NotFoundError):
                return await self._destination.add(offer, None)
            # The hash is from earlier, and must be that of the bytes that are read now.
            file = await self._file(item, held)
            offer = replace(offer, sha256=await file.sha256())
        return await self._destination.add(offer, file)

    async def _file(self, item: Item, held: AsyncExitStack) -> VideoFile:
        if (limit := self._destination.size_limit(item.found)) is not None:
            check_size(item.found.size, limit)
        return VideoFile.at(await held.enter_async_context(fetched(item.found, self._settings)), limit)

    async def _former_self(self, sha256: str) -> Known | None:
        """The video that this content was, before its file was moved."""
        twins = [video async for video in all_known(self._destination, sha256=sha256)]
        for twin in sorted(twins, key=lambda twin: twin.id not in self._plan.vanished)[:_TWINS]:
            if twin.id in self._plan.vanished or await self._destination.is_gone(twin):
                return twin
        return None

    async def _prune(self) -> None:
        missing = [video for video in self._plan.vanished.values() if video.linked]
        if self._options.prune:
            # A file that failed may be one of them, moved; it should still find its metadata next time.
            unread = {found.size for found, _ in self._tally.failed}
            removed = await each(self._destination.remove, [it for it in missing if it.size not in unread], 8)
            self._tally.outcomes["removed"] = sum(removed)
            missing = [video for video in missing if video.size in unread]
        self._tally.outcomes["missing"] = len(missing)


def _named(item: Item) -> SourceFile:
    return item.found if item.id == item.found.id else replace(item.found, id=item.id)


def _has_metadata(video: Known, metadata: Metadata | None) -> bool:
    return metadata is None or as_text(metadata, sort_keys=True) == as_text(video.metadata, sort_keys=True)


def _changed(video: str) -> IdTakenError:
    return IdTakenError(
        f"the id {video!r} holds other content; pass --replace to overwrite it, or --prefix to keep both"
    )


def _is_about_one_video(error: CovrageError) -> bool:
    kinds = InputError | NotFoundError | ModelError | IdTakenError
    return isinstance(error, kinds) and not isinstance(error, SettingsError)

"""Gives each file its id, and finds the videos whose files have gone. It writes nothing."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import accumulate

from cascade.common.tasks import each
from cascade.errors import InputError, NotFoundError
from cascade.files.discovery import Listing, SourceFile, as_id, fetched
from cascade.files.links import path_of, uri_of
from cascade.files.video_file import VideoFile
from cascade.format.origins import PAGE, Known
from cascade.settings import Settings
from cascade.storage.store import is_bucket
from cascade.sync.destination import Destination, all_known, stamp_of

# Files with the name, size and time of known videos are a folder that was moved. A few are hashed to be sure.
_SAMPLE = 8


@dataclass
class Item:
    found: SourceFile
    place: str
    """As the destination writes it."""
    id: str = ""
    known: Known | None = None
    """What the id holds now."""
    sha256: str | None = None
    """If planning had to hash it."""

    @property
    def untouched(self) -> bool:
        known, now = self.known, (self.place, self.found.size, stamp_of(self.found))
        return known is not None and (known.place, known.size, known.stamp) == now


@dataclass
class Planner:
    destination: Destination
    settings: Settings
    prefix: str
    replace: bool
    say: Callable[[str], None]
    items: list[Item] = field(default_factory=list)
    vanished: dict[str, Known] = field(default_factory=dict)
    """By id, the videos from under a place that was read whole, whose files are no longer there."""
    _ids: set[str] = field(default_factory=set)
    _places: set[str] = field(default_factory=set)

    async def take(self, listing: Listing) -> None:
        by_place = defaultdict(list)
        async for video in all_known(self.destination, under=self._place(listing.place)):
            by_place[video.place].append(video)
        listed = [Item(found, self._place(found.place)) for found in listing.videos]
        items = [item for item in listed if item.place not in self._places]
        for item in items:
            here = [video for video in by_place.get(item.place, ()) if video.id.startswith(self.prefix)]
            item.known = min(here, key=lambda video: video.id != self.prefix + item.found.id, default=None)
            item.id = item.known.id if item.known else self.prefix + item.found.id
        if new := [item for item in items if not item.known and not item.found.error]:
            await self._name(new, self.prefix or _usual_prefix(items), listing)
        self.items += items
        self._ids.update(item.id for item in items)
        self._places.update(item.place for item in items)
        if is_whole(listing):
            present = {item.place for item in listed} | set(map(self._place, listing.passed_over))
            for video in (video for place in by_place.keys() - present for video in by_place[place]):
                if await self.destination.is_gone(video) is not False:
                    self.vanished[video.id] = video
        # An id that a file is about to take is not lost.
        self.vanished = {name: video for name, video in self.vanished.items() if name not in self._ids}

    async def _name(self, new: list[Item], prefix: str, listing: Listing) -> None:
        """Another card with the same paths goes under its folder's name, or as much of its path as it takes."""
        if not await self._collides(new, prefix):
            return
        for name in _folder_names(listing):
            if not await self._collides(new, prefix + name):
                self.say(f"Other videos have the ids of files in {listing.place}, so these go under {prefix}{name}")
                return

    async def _collides(self, new: list[Item], prefix: str) -> bool:
        """Gives the items their ids under this prefix, and says whether those belong to other files."""
        held: dict[str, Known] = {}
        for item in new:
            item.id = prefix + item.found.id
        if any(item.id in self._ids for item in new):
            return True
        for start in range(0, len(new), PAGE):
            ids = [item.id for item in new[start : start + PAGE]]
            held |= {video.id: video async for video in all_known(self.destination, ids=ids)}
        for item in new:
            item.known = held.get(item.id)
        # Of a video with no place, nothing says that this is not its file.
        rivals = [(item, item.known) for item in new if item.known and item.known.place]
        if self.replace or not rivals:
            return False
        alike = [(item, known) for item, known in rivals if item.found.size == known.size]
        doubtful = [item for item, known in alike if stamp_of(item.found) != known.stamp]
        if len(doubtful) > _SAMPLE:
            self.say(f"Comparing {len(doubtful):,} files with the videos that have their ids")
        await each(self._hash, doubtful, 4)
        await each(self._hash, [item for item, _ in alike[:_SAMPLE]], 4)
        same = [known for item, known in alike if item.sha256 in (None, known.sha256)]
        if len(same) == len(rivals):
            return False
        # Mostly the same files, and no longer where they were: the folder was moved, and some of them changed.
        return 2 * len(same) < len(rivals) or await self.destination.is_gone(same[0]) is False

    async def _hash(self, item: Item) -> None:
        if item.sha256 is None:
            # The run meets the same fault, and reports it.
            with suppress(InputError, NotFoundError):
                async with fetched(item.found, self.settings) as path:
                    item.sha256 = await VideoFile.at(path).sha256()

    def _place(self, place: str) -> str:
        return self.destination.place(uri_of(place))


def is_whole(listing: Listing) -> bool:
    """An empty folder may be the mount point of a drive that is away."""
    return listing.is_folder and bool(listing.videos) and not any(found.error for found in listing.videos)


def _usual_prefix(items: list[Item]) -> str:
    """New files go where their neighbours are: under a card's name, or under the folder that was indexed first."""
    prefixes = Counter(
        item.id.removesuffix(item.found.id)
        for item in items
        if item.known and f"/{item.id}".endswith(f"/{item.found.id}")
    )
    return prefixes.most_common(1)[0][0] if prefixes else ""


def _folder_names(listing: Listing) -> Iterator[str]:
    path = listing.place.partition("://")[2] if is_bucket(listing.place) else str(path_of(uri_of(listing.place)))
    names = [as_id(name) for name in path.strip("/").split("/")[: None if listing.is_folder else -1]]
    return accumulate((f"{name}/" for name in reversed(names)), lambda below, name: name + below)

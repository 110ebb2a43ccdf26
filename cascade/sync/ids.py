"""The rule that gives each file its video's id. It writes nothing.

A file that the gallery has seen at this place keeps its id. A new one gets its path within the folder, after the
prefix. If other files have those ids, as on a second camera card, the folder's name goes before the paths.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass, field
from itertools import accumulate

from cascade.common.tasks import each
from cascade.errors import InputError, NotFoundError
from cascade.files.discovery import Listing, as_id
from cascade.files.links import path_of, uri_of
from cascade.format.origins import Known
from cascade.storage.store import is_bucket
from cascade.sync.destination import known_by_id, stamp_of
from cascade.sync.files import FileSync, PlannedFile, is_set_aside

# Files with the name, size and time of known videos are a folder that was moved. This many are hashed to be sure.
_SAMPLE = 8


@dataclass
class IdAssigner:
    files: FileSync
    say: Callable[[str], None]
    taken: dict[str, str] = field(default_factory=dict)
    """The ids that earlier files of this sync were given, each with its file's path or URL. The caller adds to it."""

    def files_of(self, listing: Listing) -> list[PlannedFile]:
        return [PlannedFile(found, self.files.destination.place(uri_of(found.place))) for found in listing.videos]

    async def assign(
        self, planned: list[PlannedFile], listing: Listing, seen_here: Iterable[Known], prefix: str, continued: str = ""
    ) -> str:
        """Gives these files of the listing their ids, and returns the prefix that the new ones got.

        `seen_here` are the videos that came from their places. For a later page of a folder, `continued` is the prefix
        that was returned for the page before.
        """
        by_place, awaited = defaultdict(list), set()
        for video in seen_here:
            if is_set_aside(video):
                awaited.add(video.place)
            elif video.id.startswith(prefix):
                by_place[video.place].append(video)
        for file in planned:
            file.id, file.held_back = prefix + file.found.id, file.place in awaited
            file.known = min(by_place.get(file.place, ()), key=lambda video: video.id != file.id, default=None)
            if file.known:
                file.id = file.known.id
        prefix = continued or prefix or _usual_prefix(planned)
        if new := [file for file in planned if not file.known and not file.found.error]:
            prefix = await self._free_prefix(new, prefix, listing)
        return prefix

    async def _free_prefix(self, new: list[PlannedFile], prefix: str, listing: Listing) -> str:
        """Adds the folder's name to the prefix, or as much of its path as it takes to give the files free ids."""
        if await self._try_prefix(new, prefix):
            return prefix
        for name in folder_names(listing):
            if await self._try_prefix(new, prefix + name):
                self.say(f"Other videos have the ids of files in {listing.place}, so these go under {prefix}{name}")
                return prefix + name
        return prefix

    async def _try_prefix(self, new: list[PlannedFile], prefix: str) -> bool:
        """Gives the files their ids under this prefix. Returns False if those ids belong to other files."""
        for file in new:
            file.id = prefix + file.found.id
        if any(self.taken.get(file.id, file.found.place) != file.found.place for file in new):
            return False
        stored = await known_by_id(self.files.destination, [file.id for file in new])
        for file in new:
            file.known = stored.get(file.id)
        # A video with no recorded place may well have come from this file.
        rivals = [(file, file.known) for file in new if file.known and file.known.place]
        return self.files.replace or not rivals or await self._are_the_same_files(rivals)

    async def _are_the_same_files(self, rivals: list[tuple[PlannedFile, Known]]) -> bool:
        """Whether the files are the videos that have their ids, in a folder that was moved or copied."""
        same_size = [(file, known) for file, known in rivals if file.found.size == known.size]
        doubtful = [file for file, known in same_size if stamp_of(file.found) != known.stamp]
        if len(doubtful) > _SAMPLE:
            self.say(f"Comparing {len(doubtful):,} files with the videos that have their ids")
        await each(self._hash, doubtful, 4)
        await each(self._hash, [file for file, _ in same_size[:_SAMPLE]], 4)
        same = [known for file, known in same_size if file.sha256 in (None, known.sha256)]
        if len(same) == len(rivals):
            return True
        # If most are the same and are no longer where they were, the folder was moved and the rest were changed.
        return 2 * len(same) >= len(rivals) and await self.files.destination.is_gone(same[0]) is not False

    async def _hash(self, file: PlannedFile) -> None:
        if file.sha256 is None:
            # Adding the file will meet the same fault, and report it.
            with suppress(InputError, NotFoundError):
                async with AsyncExitStack() as cleanup:
                    file.sha256 = await (await self.files.open(file.found, cleanup)).sha256()


def _usual_prefix(planned: list[PlannedFile]) -> str:
    """New files go where their neighbours are: under a card's name, or under the folder that was indexed first."""
    prefixes = Counter(
        file.id.removesuffix(file.found.id)
        for file in planned
        if file.known and f"/{file.id}".endswith(f"/{file.found.id}")
    )
    return prefixes.most_common(1)[0][0] if prefixes else ""


def folder_names(listing: Listing) -> Iterator[str]:
    """For /media/card, yields `card/` and then `media/card/`."""
    path = listing.place.partition("://")[2] if is_bucket(listing.place) else str(path_of(uri_of(listing.place)))
    names = [as_id(name) for name in path.strip("/").split("/")]
    if not listing.is_folder:
        names.pop()
    return accumulate((f"{name}/" for name in reversed(names)), lambda below, name: name + below)

"""Reads the server folders of the allow-list, and nothing that a link or `..` leads to outside them."""

import asyncio
import os
import stat
from collections.abc import AsyncIterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

from cascade.errors import InputError
from cascade.files.discovery import Listing, SourceFile, survey_page
from cascade.files.places import not_allowed, scheme_of
from cascade.settings import Settings
from serve.fetching.spool import CHUNK, check_size, save


class Folders:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._roots = [place for place in settings.api.fetch_from if not scheme_of(place)]

    def check(self, place: str) -> Path:
        """Returns the real path, if it is allowed. The refusal is the same whether or not there is such a file."""
        if "\0" in place or not Path(place).is_absolute() or not self._holds(Path(place)):
            raise not_allowed(place)
        return Path(os.path.realpath(place))

    async def find(self, place: str, after: str, exclude: Sequence[str] = (), photos: bool = False) -> Listing:
        await asyncio.to_thread(self.check, place)
        listing = await survey_page(place, self._settings, after, exclude=exclude, photos=photos)
        listing.videos = await asyncio.to_thread(self._confined, Path(place), listing.videos)
        listing.ignored = await asyncio.to_thread(self._within, Path(place), listing.ignored)
        return listing

    def _holds(self, path: Path) -> bool:
        return any(Path(os.path.realpath(path)).is_relative_to(os.path.realpath(root)) for root in self._roots)

    def _within(self, top: Path, names: list[str]) -> list[str]:
        """Drops the names in folders outside the allow-list, so that not even their number is revealed."""
        allowed = {folder for folder in {name.rpartition("/")[0] for name in names} if self._holds(top / folder)}
        return [name for name in names if name.rpartition("/")[0] in allowed]

    def _confined(self, top: Path, videos: list[SourceFile]) -> list[SourceFile]:
        """Replaces the videos behind a link that leads outside with one error, which does not reveal what is there."""
        kept = {}
        for found in videos:
            below = Path(found.place).relative_to(top)
            link = next((step for step in [*reversed(below.parents), below] if not self._holds(top / step)), None)
            one = SourceFile(str(link), str(top / link), error=not_allowed(str(top / link))) if link else found
            if one.sidecars:
                # The allow-list may name the video alone, and a sidecar may be a link that leads outside.
                allowed = tuple(sidecar for sidecar in one.sidecars if self._holds(Path(sidecar.place)))
                one = replace(one, sidecars=allowed or None)
            kept[one.place] = one
        return list(kept.values())

    async def download(self, place: str, path: Path, limit: int) -> None:
        """Copies the file, so that the file that was checked is the one that is decoded."""
        try:
            with await asyncio.to_thread(self._open, place) as file:
                check_size(os.fstat(file.fileno()).st_size, limit)
                await save(_chunks(file), path, limit)
        except OSError as error:
            raise InputError(f"cannot read {place}: {error.strerror}") from None

    def _open(self, place: str) -> BinaryIO:
        """Opens a file without following links. A real path has none, so any link was put there after the check."""
        descriptor = None
        with ExitStack() as opened:
            for name in self.check(place).parts:
                descriptor = os.open(name, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=descriptor)
                opened.callback(os.close, descriptor)
            if descriptor is None or not stat.S_ISREG(os.fstat(descriptor).st_mode):
                raise InputError(f"{place} is not a file")
            return os.fdopen(os.dup(descriptor), "rb")


async def _chunks(file: BinaryIO) -> AsyncIterator[bytes]:
    while chunk := await asyncio.to_thread(file.read, CHUNK):
        yield chunk

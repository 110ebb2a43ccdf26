"""The places that an import reads without a server: any folder or bucket that the caller can read."""

import socket
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path

from cascade.common.urls import BUCKET_SCHEMES
from cascade.errors import InputError
from cascade.files.discovery import Listing, SourceFile, fetched, survey_page
from cascade.files.places import callers_fault, scheme_of, shown
from cascade.format.layout import digest
from cascade.settings import Settings
from cascade.storage.store import is_bucket


class OwnPlaces:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings

    def check(self, place: str) -> None:
        if "\0" in place or scheme_of(place) not in ("", "file", *BUCKET_SCHEMES):
            raise InputError(f"{shown(place)} is not a file, a folder or a bucket; only a server fetches from the web")

    async def find(self, place: str, after: str, exclude: Sequence[str] = (), photos: bool = False) -> Listing:
        with callers_fault():
            return await survey_page(place, self._settings, after, exclude=exclude, photos=photos)

    @asynccontextmanager
    async def fetched(self, found: SourceFile) -> AsyncIterator[Path]:
        async with AsyncExitStack() as held:
            with callers_fault():
                path = await held.enter_async_context(fetched(found, self._settings))
            yield path


def absolute(place: str) -> str:
    """Makes a path absolute, since an import may be resumed from another working directory."""
    if scheme_of(place) not in ("", "file"):
        return place
    return str(Path(place.removeprefix("file://")).expanduser().absolute())


def own_queue(settings: Settings) -> str:
    """Names this machine's job queue. A server, or another machine with the same bucket, cannot read its files."""
    return f"local-{digest(socket.gethostname())}" if is_bucket(settings.store.url or "") else "local"

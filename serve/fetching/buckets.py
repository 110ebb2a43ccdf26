"""Reads the bucket prefixes of the allow-list, and no others."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from cascade.common.urls import BUCKET_SCHEMES
from cascade.files.discovery import Listing, survey_page
from cascade.files.places import callers_fault, not_allowed, scheme_of
from cascade.settings import Settings
from cascade.storage.bucket import open_object
from serve.fetching.spool import check_size, save


class Buckets:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._prefixes = [_segments(place) for place in settings.api.fetch_from if scheme_of(place) in BUCKET_SCHEMES]

    def check(self, place: str) -> None:
        if not self._holds(place):
            raise not_allowed(place)

    async def find(self, place: str, after: str, exclude: Sequence[str] = (), photos: bool = False) -> Listing:
        self.check(place)
        with callers_fault():
            listing = await survey_page(place, self._settings, after, exclude=exclude, photos=photos)
        for number, found in enumerate(listing.videos):
            if found.sidecars:
                # The allow-list may name the video alone.
                allowed = tuple(sidecar for sidecar in found.sidecars if self._holds(sidecar.place))
                listing.videos[number] = replace(found, sidecars=allowed or None)
        return listing

    async def download(self, place: str, path: Path, limit: int) -> None:
        self.check(place)
        bucket, key = open_object(place, self._settings.store)
        with callers_fault():
            size = await bucket.size(key)
            check_size(size, limit)
            await save(bucket.stream(key, 0, size), path, limit)

    def _holds(self, place: str) -> bool:
        segments = _segments(place)
        return ".." not in segments and any(segments[: len(prefix)] == prefix for prefix in self._prefixes)


def _segments(place: str) -> list[str]:
    return place.rstrip("/").split("/")

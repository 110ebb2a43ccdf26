"""The place that holds a backup: whether it may be used, and the lease that gives it to one run at a time."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress

from cascade.errors import ConflictError, DamageError, InputError, StorageError
from cascade.format.claims import Holder
from cascade.format.layout import Stored
from cascade.settings import Settings
from cascade.storage.opening import folder_of, open_place, store_place
from cascade.storage.store import Store, Tag, is_bucket

MARKER = "covrage-backup.json"
LEASE_SECONDS = 120
# A new disk is empty but for these.
_SYSTEM_FOLDERS = {"lost+found", "System Volume Information", "$RECYCLE.BIN", "@eaDir", "#recycle"}


class Marker(Stored):
    """Says that the place is a backup, and so may be overwritten by the next."""

    holder: Holder | None = None
    """The run that is writing to it now."""
    newest: float | None = None
    """After a run that finished, when the newest video was added. A later one was not put there by a backup."""


async def open_backup(settings: Settings, place: str) -> Store:
    """Opens the place, unless it overlaps the store or holds anything but a backup."""
    if not place.strip():
        raise InputError("a backup needs a place: a folder, or an s3://, gs:// or az:// URL")
    ours, theirs = _parts(store_place(settings)), _parts(place)
    if ours[: len(theirs)] == theirs[: len(ours)]:
        raise InputError(f"{place} and the store, {store_place(settings)}, overlap; choose a place outside the store")
    store = open_place(place, settings.store.for_bucket(place))
    if await store.read(MARKER) is None:
        names = await store.names("", "", len(_SYSTEM_FOLDERS) + 1)
        if others := sorted(set(names) - _SYSTEM_FOLDERS - {MARKER}):
            raise InputError(f"{place} is not a backup, and holds {others[0]!r}; choose a new or empty place")
    return store


async def with_lease(store: Store, work: Callable[[], Awaitable[Marker]]) -> None:
    """Does the work while no other backup writes to the place, and leaves the marker that the work returns."""
    holder, left = Holder(), Marker()
    with holder.held():
        await _renew(store, holder)
        working = asyncio.ensure_future(work())
        try:
            while not (await asyncio.wait([working], timeout=LEASE_SECONDS / 6))[0]:
                await _renew(store, holder, taken=True)
            left = working.result()
        finally:
            working.cancel()
            await asyncio.gather(working, return_exceptions=True)
            # A lease that cannot be given back runs out.
            with suppress(StorageError):
                marker, tag = await read_marker(store)
                if marker.holder and marker.holder.token == holder.token:
                    await store.swap(MARKER, left.encode(), tag)


async def read_marker(store: Store) -> tuple[Marker, Tag | None]:
    if not (stored := await store.read(MARKER)):
        return Marker(), None
    with suppress(DamageError):
        return Marker.decode(stored.data, MARKER), stored.tag
    return Marker(), stored.tag


async def _renew(store: Store, holder: Holder, *, taken: bool = False) -> None:
    marker, tag = await read_marker(store)
    present = marker.holder
    is_free = not taken and (present is None or present.abandoned(LEASE_SECONDS))
    is_ours = present is not None and present.token == holder.token
    renewed = Marker(holder=holder.model_copy(update={"time": time.time()}))
    if not (is_free or is_ours) or not await store.swap(MARKER, renewed.encode(), tag):
        raise ConflictError(
            f"another backup is writing to that place; if it was killed, try again in {LEASE_SECONDS} seconds"
        )


def _parts(place: str) -> tuple[str, ...]:
    if is_bucket(place):
        return tuple(filter(None, place.replace("s3a://", "s3://", 1).split("/")))
    return folder_of(place).resolve().parts

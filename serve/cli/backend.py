"""What a command talks to: the local data, or a server."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Collection
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from typing import TYPE_CHECKING, TypeVar

from cascade.errors import CovrageError
from cascade.settings import Settings
from serve.cli.common import err, printable
from serve.server_file import read_server_file

if TYPE_CHECKING:
    from cascade.jobs.messages import JobKind
    from covrage.interface import Interface

T = TypeVar("T")

_POLL_SECONDS = 0.25


@asynccontextmanager
async def open_backend(settings: Settings, resumes: Collection["JobKind"] = ()) -> AsyncIterator["Interface"]:
    """On local data, unfinished jobs of the kinds in `resumes` go on for as long as the command runs."""
    async with AsyncExitStack() as cleanup:
        if settings.server:
            from covrage.client import client_for

            yield await cleanup.enter_async_context(client_for(settings))
        else:
            yield await _open_local_data(settings, resumes, cleanup)


def call_backend(settings: Settings, call: Callable[["Interface"], Awaitable[T]]) -> T:
    """Opens the backend for a single call, and returns that call's result."""

    async def run() -> T:
        async with open_backend(settings) as backend:
            return await call(backend)

    return asyncio.run(run())


async def _open_local_data(settings: Settings, resumes: Collection["JobKind"], cleanup: AsyncExitStack) -> "Interface":
    """Milvus Lite has one owner. If that is `covrage serve`, it does the work; any other owner is waited for."""
    from cascade.milvus.lite import HeldError
    from covrage.local import open_local

    said = ""
    while True:
        server = read_server_file(settings)
        if server and server.url:
            from serve.owner import OwnerClient

            server.require_fit(settings)
            err.print(f"Using the server at {server.url}, which has this data open.")
            return await cleanup.enter_async_context(OwnerClient(server, settings))
        if not server:
            with suppress(HeldError):
                return await cleanup.enter_async_context(open_local(settings, resumes=resumes))
        other = "`covrage serve` to start or stop" if server else "another covrage process to finish"
        if other != said:
            err.print(printable(f"Waiting for {other} with the data in {settings.data_dir} (Ctrl-C gives up) ..."))
            said = other
        await asyncio.sleep(_POLL_SECONDS)


def remembered(settings: Settings, gallery: str | None = None, *, reindexing: bool = False) -> Settings:
    """Fills in the profile of that gallery, or of the galleries in general, unless the settings name a profile."""
    from cascade.format.record_store import RecordStore
    from cascade.gallery.gallery_profile import settings_for, settings_for_all
    from cascade.storage.opening import open_store

    try:
        records = RecordStore(open_store(settings))
        if gallery:
            return asyncio.run(settings_for(settings, records, gallery, reindexing=reindexing))
        return asyncio.run(settings_for_all(settings, records))
    except CovrageError:
        # A server and the doctor must start all the same, to report what is wrong with the store.
        return settings

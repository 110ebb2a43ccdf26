"""What a command talks to: the local data, or a server."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Collection
from contextlib import AbstractAsyncContextManager, AsyncExitStack, ExitStack, asynccontextmanager, suppress
from typing import TYPE_CHECKING, TypeVar

from cascade.errors import CovrageError
from cascade.settings import Settings
from serve.cli.common import err, printable
from serve.server_file import ServerRecord, read_server_file, using_server

if TYPE_CHECKING:
    from cascade.jobs.messages import JobKind
    from covrage.interface import Interface

T = TypeVar("T")
OpenData = Callable[[], AbstractAsyncContextManager["Interface"]]

_POLL_SECONDS = 0.25


@asynccontextmanager
async def open_backend(
    settings: Settings, resumes: Collection["JobKind"] = (), open_data: OpenData | None = None
) -> AsyncIterator["Interface"]:
    """On local data, unfinished jobs of the kinds in `resumes` go on for as long as the command runs.

    `open_data` is another way to open the local data.
    """
    async with AsyncExitStack() as cleanup:
        if settings.server:
            from covrage.client import client_for

            yield await cleanup.enter_async_context(client_for(settings))
        else:
            yield await _open_local_data(settings, resumes, open_data, cleanup)


def call_backend(settings: Settings, call: Callable[["Interface"], Awaitable[T]]) -> T:
    """Opens the backend for a single call, and returns that call's result."""

    async def run() -> T:
        async with open_backend(settings) as backend:
            return await call(backend)

    return asyncio.run(run())


async def _open_local_data(
    settings: Settings, resumes: Collection["JobKind"], open_data: OpenData | None, cleanup: AsyncExitStack
) -> "Interface":
    """Milvus Lite has one owner. If that serves the commands, it does the work; any other owner is waited for."""
    from cascade.milvus.lite import HeldError
    from covrage.local import open_local

    said = ""
    while True:
        server = read_server_file(settings)
        if server and server.url and _may_use(server, settings, resumes, cleanup):
            from serve.owner import OwnerClient

            owner = "another covrage command" if server.temporary else f"the server at {server.url}"
            err.print(f"Using {owner}, which has this data open.")
            return await cleanup.enter_async_context(OwnerClient(server, settings))
        if not server:
            with suppress(HeldError):
                opening = open_data() if open_data else open_local(settings, resumes=resumes)
                return await cleanup.enter_async_context(opening)
        is_serve = server and not server.temporary
        other = "`covrage serve` to start or stop" if is_serve else "another covrage process to finish"
        if other != said:
            err.print(printable(f"Waiting for {other} with the data in {settings.data_dir} (Ctrl-C gives up) ..."))
            said = other
        await asyncio.sleep(_POLL_SECONDS)


def _may_use(server: ServerRecord, settings: Settings, resumes: Collection["JobKind"], cleanup: AsyncExitStack) -> bool:
    """A command that does not fit `covrage serve` is refused. One that does not fit a temporary server waits."""
    if not server.temporary:
        server.require_fit(settings)
        return True
    try:
        server.require_fit(settings)
    except CovrageError:
        return False
    with ExitStack() as use:
        use.enter_context(using_server(settings))
        # An import reads this user's folders, which no server may.
        if resumes or read_server_file(settings) != server:
            return False
        cleanup.push(use.pop_all())
    return True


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

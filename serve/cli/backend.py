"""What a command talks to: the local data, or a server."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from typing import TYPE_CHECKING

from cascade.errors import CovrageError
from cascade.settings import Settings
from serve.cli.common import err, printable
from serve.server_file import read_server_file

if TYPE_CHECKING:
    from cascade.engine import Engine
    from covrage.client import AsyncClient

_TURN_SECONDS = 0.25


@asynccontextmanager
async def open_backend(settings: Settings) -> AsyncIterator["Engine | AsyncClient"]:
    if settings.server:
        from covrage.client import AsyncClient

        key = settings.api_key.get_secret_value() if settings.api_key else None
        async with AsyncClient(settings.server, key) as client:
            yield client
    else:
        async with AsyncExitStack() as closing:
            yield await _take_turn(settings, closing)


async def _take_turn(settings: Settings, closing: AsyncExitStack) -> "Engine | AsyncClient":
    """Milvus Lite has one owner. If that is `covrage serve`, it does the work; any other is waited for."""
    from cascade.engine import Engine
    from cascade.milvus.lite import HeldError

    said = ""
    while True:
        notice = read_server_file(settings)
        if notice and notice.url:
            from serve.beside import Beside

            notice.require_fit(settings)
            err.print(f"Using the server at {notice.url}, which has this data open.")
            return await closing.enter_async_context(Beside(notice, settings))
        if not notice:
            with suppress(HeldError):
                return await closing.enter_async_context(Engine.open(settings))
        other = "`covrage serve` to start or stop" if notice else "another covrage process to finish"
        if other != said:
            err.print(printable(f"Waiting for {other} with the data in {settings.data_dir} (Ctrl-C gives up) ..."))
            said = other
        await asyncio.sleep(_TURN_SECONDS)


def remembered(settings: Settings, gallery: str | None = None) -> Settings:
    """With the profile of that gallery, or of the galleries in general, unless one is set."""
    from cascade.format.record_store import RecordStore
    from cascade.gallery.gallery_profile import settings_for, settings_for_all
    from cascade.storage.opening import open_store

    try:
        records = RecordStore(open_store(settings))
        return asyncio.run(settings_for(settings, records, gallery) if gallery else settings_for_all(settings, records))
    except CovrageError:
        # A server and the doctor must start all the same, to report what is wrong with the store.
        return settings

"""What a command talks to: the local data, or a server."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import TYPE_CHECKING

from cascade.errors import CovrageError
from cascade.settings import Settings

if TYPE_CHECKING:
    from cascade.engine import Engine
    from covrage.client import AsyncClient


@asynccontextmanager
async def open_backend(settings: Settings) -> AsyncIterator["Engine | AsyncClient"]:
    if settings.server:
        from covrage.client import AsyncClient

        key = settings.api_key.get_secret_value() if settings.api_key else None
        async with AsyncClient(settings.server, key) as client:
            yield client
    else:
        from cascade.engine import Engine

        async with Engine.open(settings) as engine:
            yield engine


def remembered(settings: Settings, gallery: str | None = None) -> Settings:
    """With the profile of that gallery, or of the galleries in general, unless one is set."""
    from cascade.format.record_store import RecordStore
    from cascade.gallery.remembering import settings_for, settings_for_all
    from cascade.storage.opening import open_store

    try:
        records = RecordStore(open_store(settings))
        return asyncio.run(settings_for(settings, records, gallery) if gallery else settings_for_all(settings, records))
    except CovrageError:
        # A server and the doctor must start all the same, to report what is wrong with the store.
        return settings

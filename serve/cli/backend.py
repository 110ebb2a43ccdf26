"""What a command talks to: the local data, or a server."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import TYPE_CHECKING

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

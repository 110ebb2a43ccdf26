"""Opens the local data for `index --watch` or `mcp`, and serves this user's other commands while it is open."""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager

from pydantic import SecretStr

from cascade.errors import OtherSettingsError
from cascade.settings import Settings
from cascade.settings.api import Api
from covrage.local import Local
from serve.api import create_app
from serve.server_file import ServerFile, has_users
from serve.single.engine import ServedEngine
from serve.single.server import listening


@asynccontextmanager
async def open_shared(settings: Settings, gallery: str | None) -> AsyncIterator[Local]:
    """The server listens on loopback, takes only its own key, and runs only the jobs that it is asked for."""
    logging.getLogger("uvicorn").setLevel(logging.WARNING)
    async with _closing_whole() as cleanup:
        engine = await cleanup.enter_async_context(ServedEngine.open(settings))
        # This engine would use the gallery's own profile in silence, where `index` refuses another.
        own = (await engine.dependencies(gallery)).settings.profile if gallery else settings.profile
        if own != settings.profile and "profile" in settings.model_fields_set:
            raise OtherSettingsError(f"the gallery {gallery} has the profile {own}; leave out the profile, or reindex")
        file = cleanup.enter_context(ServerFile(settings))
        private = settings.model_copy(update={"api": Api(write_keys=(SecretStr(file.key),))})
        app = create_app(private, engine, offer=lambda job: runner.take(job), owner_key=file.key)
        runner = app.state.context.library.runner
        await cleanup.enter_async_context(runner.running(resumes=()))
        url, _ = await cleanup.enter_async_context(listening(app, private, "127.0.0.1", 0))
        with file.showing(url, temporary=True):
            yield Local(engine, settings)
        while has_users(settings):
            await asyncio.sleep(0.1)


@asynccontextmanager
async def _closing_whole() -> AsyncIterator[AsyncExitStack]:
    """An exit stack whose closing outlasts one cancellation. A Milvus Lite that was half closed must be rebuilt."""
    cleanup = AsyncExitStack()
    try:
        yield cleanup
    finally:
        closing = asyncio.create_task(cleanup.aclose())
        try:
            await asyncio.shield(closing)
        finally:
            await closing

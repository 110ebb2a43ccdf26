"""The loop of `covrage index --watch`. It has the data open only while there is work."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial

from cascade.errors import AuthenticationError, CovrageError, ForbiddenError, OtherSettingsError, SettingsError
from cascade.records import Indexed
from cascade.sync.watching import FolderWatch
from covrage.interface import Interface
from serve.cli.backend import open_backend
from serve.local.service import stop_signals
from serve.server_file import has_users

_FIRST_RETRY_SECONDS, _LONGEST_RETRY_SECONDS = 15, 3600


async def follow(watch: FolderWatch, gallery: str, sync: Callable[[Interface], Awaitable[Indexed]]) -> None:
    """Syncs after each change, until a signal asks it to stop. A second signal cuts the closing short."""
    following = asyncio.create_task(_Follower(watch, gallery, sync).run())
    for number in stop_signals():
        asyncio.get_running_loop().add_signal_handler(number, following.cancel)
    with suppress(asyncio.CancelledError):
        await following


class _Follower:
    def __init__(self, watch: FolderWatch, gallery: str, sync: Callable[[Interface], Awaitable[Indexed]]) -> None:
        self._watch, self._settings, self._gallery, self._sync = watch, watch.settings, gallery, sync
        self._retry_wait, self._retry_at = 0.0, math.inf

    async def run(self) -> None:
        async with self._watch.running():
            while True:
                if not await self._is_due(within=1):
                    continue
                try:
                    await self._work()
                except (SettingsError, OtherSettingsError, AuthenticationError, ForbiddenError):
                    raise
                except (CovrageError, OSError) as error:
                    self._retry_later()
                    self._watch.say(f"The sync stopped, and is tried again in {self._retry_wait:g} s: {error}")

    async def _is_due(self, within: float) -> bool:
        return await self._watch.changed(within) or (time.monotonic() > self._retry_at and bool(self._watch.present))

    async def _work(self) -> None:
        from covrage.local import Local
        from serve.single.temporary import open_shared

        settings = self._settings
        # A Milvus server can be shared as it is.
        open_data = partial(open_shared, settings, self._gallery) if settings.milvus.uri is None else None
        async with open_backend(settings, open_data=open_data) as backend:
            await self._sync_once(backend)
            while open_data and isinstance(backend, Local) and has_users(settings):
                if await self._is_due(within=0.2):
                    await self._sync_once(backend)

    async def _sync_once(self, backend: Interface) -> None:
        # A file may have failed in a model or a decoder, through no fault of its own.
        if (await self._sync(backend)).failed:
            self._retry_later()
        else:
            self._retry_wait, self._retry_at = 0, math.inf

    def _retry_later(self) -> None:
        self._retry_wait = min(2 * self._retry_wait or _FIRST_RETRY_SECONDS, _LONGEST_RETRY_SECONDS)
        self._retry_at = time.monotonic() + self._retry_wait
